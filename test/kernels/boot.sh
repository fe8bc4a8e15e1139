#!/usr/bin/env bash
# boot.sh SERIES COMMAND...: boots Debian's kernel 6.1 or 6.12 under QEMU, and runs the command in this checkout.
# The guest sees this machine's files and keeps its changes in memory. It has no network device.
#
# QEMU_OPTIONS adds words to QEMU's command, one a line. With GUEST_ROOT, the guest sees that directory instead,
# and starts its /sbin/init.
set -euo pipefail
series=$1
shift
checkout=$(cd "$(dirname "$0")/../.." && pwd)
kernel=$checkout/out/kernels/$series

[ -e "$kernel/ready" ] || make -C "$checkout" "out/kernels/$series/ready"
release=$(ls "$kernel/lib/modules")

ramdisk=$(mktemp -d)
trap 'rm -rf "$ramdisk"' EXIT
mkdir -p "$ramdisk"/root/{bin,modules}
cp "$(command -v busybox)" "$ramdisk/root/bin/"
cp "$checkout/test/kernels/init.sh" "$ramdisk/root/init"
modprobe -d "$kernel" -S "$release" --show-depends -a virtio_pci 9pnet_virtio 9p overlay |
  awk '$1 == "insmod" && !seen[$2]++ { print $2 }' | nl -n rz |
  while read -r position module; do xz -dcf "$module" >"$ramdisk/root/modules/$position.ko"; done
[ -n "${GUEST_ROOT:-}" ] || {
  printf 'mkdir -p /lib/modules && mount --bind %q /lib/modules && modprobe tun && cd %q &&' "$kernel/lib/modules" "$checkout"
  printf ' %q' env "PATH=$PATH" TEST_TIMEOUT_MS=600000 FUZZ_PACKETS=15000 "$@"
} >"$ramdisk/root/command"
(cd "$ramdisk/root" && find . | cpio --quiet -o -H newc >../image)

readarray -t options < <(printf %s "${QEMU_OPTIONS:-}")
# Inside a virtual machine KVM may open and never boot the guest. With a thread for each emulated CPU, one
# can trap on code that the other is patching.
timeout --foreground "${TIME_LIMIT_S:-7200}" qemu-system-x86_64 -accel "${QEMU_ACCEL:-tcg,thread=single}" \
  -cpu max -smp 2 -m 3G -nic none -display none -monitor none -serial stdio -no-reboot \
  -kernel "$kernel/boot/vmlinuz-$release" -initrd "$ramdisk/image" \
  -append 'console=ttyS0 loglevel=3 panic=-1 mitigations=off net.ifnames=0' \
  -virtfs "local,path=${GUEST_ROOT:-/},mount_tag=host,security_model=none,readonly=on,multidevs=remap" \
  "${options[@]}" </dev/null |
  stdbuf -oL tr -d '\r' | tee "$ramdisk/log"
grep -qx "Linux $release: exit status 0" "$ramdisk/log"
