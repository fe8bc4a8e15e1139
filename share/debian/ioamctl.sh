#!/bin/sh
lib=$(dirname "$(readlink -f "$0")")/../lib/ioamctl
exec "$lib/node" "$lib/dist/cli/main.js" "$@"
