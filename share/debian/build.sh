#!/usr/bin/env bash
# Packs the built checkout, and the Node that runs it, into out/ioamctl_VERSION_ARCHITECTURE.deb.
set -euo pipefail
umask 022
cd "$(dirname "$0")/../.."
checkout=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/ioamctl/root
debian=$work/ioamctl/debian
lib=$root/usr/lib/ioamctl
doc=$root/usr/share/doc/ioamctl

# The commit's time makes each later build an upgrade.
committed=$(git log -1 --format=%ct 2>/dev/null || date +%s)
version=${DEB_VERSION:-$(node -p 'require("./package.json").version')+$(date -ud "@$committed" +%Y%m%d%H%M%S)}
maintainer="${DEBFULLNAME:-The ioamctl authors} <${DEBEMAIL:-nobody@ioamctl.invalid}>"

runtime=$(node -p process.execPath)
prefix=${runtime%/bin/*}
for licence in "$prefix"/{LICENSE,share/doc/nodejs/LICENSE,share/doc/nodejs/copyright} ''; do
  [ -f "$licence" ] && break
done
if [ -z "$licence" ]; then
  echo "The licence of $runtime is not under $prefix, and the package must carry it. Use Node from nodejs.org." >&2
  exit 1
fi

install -D "$runtime" "$lib/node"
cp "$licence" "$lib/LICENSE.node"
cp -r package.json package-lock.json dist "$lib"
sed -i '1{/^#!/d}' "$lib/dist/cli/main.js"
chmod 644 "$lib/dist/cli/main.js"
# These only compile the addon, and type the API.
(cd "$lib" && npm uninstall --omit=dev --ignore-scripts --no-audit --no-fund --prefer-offline --silent \
  node-gyp node-addon-api @types/node)
rm -rf "$lib"/{package-lock.json,dist/man,dist/.tsbuildinfo,node_modules/.bin,node_modules/yaml/bin.mjs}
find "$lib" -type f \( -name '*.ts' -o -name '*.map' -o -name '*.md' -o -name '.*' \) ! -iname 'licen*' -delete
find "$lib/node_modules" -type f -exec chmod 644 {} +
find "$lib" -type d -empty -delete

install -D share/debian/ioamctl.sh "$root/usr/bin/ioamctl"
install -D -m 644 dist/man/ioamctl.1 -t "$root/usr/share/man/man1"
install -D -m 644 share/systemd/* -t "$root/lib/systemd/system"
# An ioamctl from npm may come first on the path.
sed -i 's|/usr/bin/env ioamctl|/usr/bin/ioamctl|' "$root"/lib/systemd/system/*.service
install -D -m 644 share/debian/ioamctl-collector.default "$root/etc/default/ioamctl-collector"
mkdir -p "$root"/{etc/ioamctl,usr/share/{ioamctl,bash-completion/completions,zsh/vendor-completions}} "$doc"
node dist/cli/main.js completion bash >"$root/usr/share/bash-completion/completions/ioamctl"
node dist/cli/main.js completion zsh >"$root/usr/share/zsh/vendor-completions/_ioamctl"
cp -r share/{config.*,ipfixcol2,wireshark} "$root/usr/share/ioamctl"
cp -r README.md docs "$doc"
ln -s /usr/share/ioamctl "$doc/share"

mkdir "$debian"
cp share/debian/{rules,postinst,prerm,ioamctl.lintian-overrides} "$debian"
control=$(<share/debian/control)
echo "${control/@MAINTAINER@/"$maintainer"}" >"$debian/control"
printf 'ioamctl (%s) unstable; urgency=medium\n\n  * Built from source.\n\n -- %s  %s\n' \
  "$version" "$maintainer" "$(date -Rud "@$committed")" >"$debian/changelog"
{
  cat LICENSE
  printf '\nThe GPL-2.0 is in /usr/share/common-licenses/GPL-2.\n'
  printf 'Each library in /usr/lib/ioamctl/node_modules has its own licence there.\n'
  printf '/usr/lib/ioamctl/node is Node.js %s, under the terms in LICENSE.node beside it.\n' "$(node --version)"
} >"$debian/copyright"

(cd "$work/ioamctl" && MAKEFLAGS=-s DH_QUIET=1 dpkg-buildpackage --build=binary --no-sign)
mkdir -p "$checkout/out"
rm -f "$checkout"/out/ioamctl_*.deb
mv "$work"/ioamctl_*.deb "$checkout/out"
ls out/ioamctl_*.deb
