#!/usr/bin/env bash
# fetch.sh SERIES DIRECTORY: unpacks Debian's newest kernel 6.1 or 6.12 there.
set -euo pipefail
series=$1
kernel=$2
rm -rf "$kernel"
mkdir -p "$kernel"
apt-get update -qq
package=$(apt-cache search --names-only "^linux-image-${series//./\\.}\.[0-9][-+.0-9deb]*-amd64$" | cut -d' ' -f1 | sort -V | tail -n 1)
(cd "$kernel" && apt-get download -qq -o APT::Sandbox::User=root "$package" && dpkg-deb -x ./*.deb . && rm ./*.deb)
[ -e "$kernel/lib" ] || ln -s usr/lib "$kernel/lib"
depmod -b "$kernel" "${package#linux-image-}"
touch "$kernel/ready"
