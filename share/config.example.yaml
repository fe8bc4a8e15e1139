# yaml-language-server: $schema=config.schema.json
version: 1

node:
  id: 2
  idWide: 0x00c0ffee000002

interfaces:
  - name: eth0
    edge: true
    id: 21
  - name: eth1
    id: 22

namespaces:
  - id: 123
    data: 0x1234
    wide: 0xfedcba9876543211
    schema: 21

schemas:
  - id: 21
    data: "Liège, rack 7"

routes:
  - prefix: 2001:db8:5::/48
    ns: 123
    freq: 1/100
    traceType: [node-id, interfaces, timestamp, queue-depth]

agent:
  ipfix:
    - udp://[2001:db8::10]:4739
  metrics: "[::1]:9464"
