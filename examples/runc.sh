#!/usr/bin/env bash
# Serves a runc container with `sbx-supervise agent`, and checks the result. Run it as root:
#     apt-get install runc busybox-static
#     examples/runc.sh target/release/sbx-supervise
set -euo pipefail
sbx=$(realpath "${1:?usage: $0 SBX_SUPERVISE}")
bundle=$(mktemp -d)
agent=
trap '[ -z "$agent" ] || kill "$agent"; rm -rf "$bundle"' EXIT
cd "$bundle"

mkdir -p rootfs/bin
cp "$(command -v busybox)" rootfs/bin/
for applet in sh mkdir sleep sync; do ln -s busybox "rootfs/bin/$applet"; done

cat > profile.toml <<'END'
[handlers.rules]
rules = ["@mkdir:errno=ENOSPC:when=2", "sync:kill"]

[handlers.trace]
file = "trace"
END
"$sbx" agent --listen agent.sock -p profile.toml > seccomp.json &
agent=$!
# The section is printed once the socket listens.
for _ in $(seq 100); do [ -s seccomp.json ] || sleep 0.1; done

runc spec
python3 - <<'END'
import json
config = json.load(open("config.json"))
script = "for name in a b c; do mkdir /$name; done; sync; sleep 10; mkdir /survived"
config["process"].update(terminal=False, args=["sh", "-c", script])
config["root"]["readonly"] = False
config["linux"]["seccomp"] = json.load(open("seccomp.json"))
json.dump(config, open("config.json", "w"))
END
status=0
runc --root "$bundle/state" run "sbx-example-$$" < /dev/null || status=$?
for _ in $(seq 100); do grep -qs '"event":"end"' trace.* || sleep 0.1; done

check() { "${@:2}" && echo "ok: $1" || { echo "FAILED: $1"; exit 1; }; }
check "only the second mkdir failed" test -d rootfs/a -a ! -e rootfs/b -a -d rootfs/c
check "sync killed the container" test "$status" = 137 -a ! -e rootfs/survived
check "the trace has the refusal" grep -q '"path":"/b".*"errno":"ENOSPC"' trace.*
