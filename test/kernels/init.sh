#!/bin/busybox sh
# The guest's first process: lays a writable layer over the host's files, and runs /command there,
# or else their own first process.
/bin/busybox --install -s /bin
for module in /modules/*.ko; do insmod "$module"; done
mkdir /host /changes /system
mount -t 9p -o trans=virtio,version=9p2000.L,ro,cache=loose,msize=512000 host /host
mount -t tmpfs tmpfs /changes
mkdir /changes/upper /changes/work
mount -t overlay -o lowerdir=/host,upperdir=/changes/upper,workdir=/changes/work overlay /system
[ -e /command ] || exec switch_root /system /sbin/init
mount -t proc proc /system/proc
mount -t sysfs sysfs /system/sys
mount -t devtmpfs dev /system/dev
mount -t tmpfs tmpfs /system/run
ip link set lo up
cp /command /bin/busybox /system/run/
exec switch_root /system /bin/sh -c '
  bash -o pipefail -c "bash /run/command </dev/null 2>&1 | cat"
  status=$?
  printf "\nLinux %s: exit status %s\n" "$(uname -r)" $status
  # Changing a setting waits until the serial line has sent everything.
  /run/busybox stty onlcr
  /run/busybox poweroff -f'
