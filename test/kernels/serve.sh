#!/bin/bash
# In a guest: runs each line from the second serial port, and answers with its status and output, all in base64.
exec 3<>/dev/ttyS1
stty raw -echo <&3
echo ready >&3
while read -r line <&3; do
  bash -eo pipefail -c "$(base64 -d <<<"$line")" </dev/null >/run/answer 2>&1 3>&-
  echo "$? $(base64 -w0 /run/answer)" >&3
  rm /run/answer
done
