# Run on the router: make bench ARGS="--testbed bench/xl710/testbed.yaml --dry-run"
version: 1
input: ens1f0 # the router's port that TRex port 0 sends to
output: ens1f1 # the router's port towards TRex port 1
cpu: 2 # takes the one receive queue; events are read on another
sinkMac: "3c:fd:fe:00:00:02" # of TRex port 1
# A command that runs Python from standard input beside a running TRex server (t-rex-64 -i).
# It runs as root, once for each case, so it must not ask for a password.
trex: [ssh, generator, "PYTHONPATH=/opt/trex/automation/trex_control_plane/interactive python3 -"]
hooks: [tc, xdp, xdp-forward]
runs: 10
seconds: 30
