#!/usr/bin/env bash
# Builds the Dockerfile with Podman, and sends a top-up through the image. CI does not run this.
#
#     sudo tests/container.sh [DEBIAN_MIRROR]
#
# It needs Debian's podman, runc and debootstrap. No image is pulled: both base images are made from
# Debian's packages, so it does not try the official Python ones. It leaves nothing behind.
set -euo pipefail
cd "$(dirname "$0")/.."

work=$(mktemp -d)
podman() {
  command podman --root "$work/images" --runroot "$work/run" --tmpdir "$work/tmp" \
    --runtime runc --cgroup-manager cgroupfs --events-backend none "$@"
}
tidy() {
  podman rm --all --force --volumes >/dev/null || true
  umount --quiet "$work/images/overlay" || true
  rm -rf --one-file-system "$work"
}
trap tidy EXIT

# Like the official images, each has `python` and a pip that may install beside it. Only one has a compiler.
base=$work/base
debootstrap --variant=minbase --include=python3-pip,python-is-python3 bookworm "$base" "$@" >/dev/null
rm "$base"/usr/lib/python3*/EXTERNALLY-MANAGED
cp "${PIP_CERT:-/etc/ssl/certs/ca-certificates.crt}" "$base/etc/pip-authorities.pem"
{
  printf '[global]\ncert = /etc/pip-authorities.pem\n'
  [ -z "${PIP_INDEX_URL:-}" ] || echo "index-url = $PIP_INDEX_URL"
} >"$base/etc/pip.conf"
import_base() {
  tar -C "$base" --exclude='*.deb' -c . |
    podman import --quiet --change "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin" - "localhost/$1"
}
import_base slim
chroot "$base" apt-get install -qq --no-install-recommends gcc libc6-dev python3-dev >/dev/null
import_base full

podman build --pull-never --format docker --isolation chroot --network host --tag localhost/fairgate \
  --build-arg BUILD_IMAGE=localhost/full --build-arg RUN_IMAGE=localhost/slim .

# As the Kubernetes manifest runs it. With no network, the mock DSP and the client run beside the gateway.
# Podman's own limits are higher than some hosts allow.
podman run --detach --name gateway --pull never --network none --read-only --cap-drop all \
  --ulimit nofile=1024:1024 --ulimit nproc=1024:1024 --volume "$PWD/config:/etc/fairgate:ro" localhost/fairgate
inside() { podman exec gateway "$@"; }
podman exec --detach gateway fairgate mock-dsp
inside fairgate --version
podman exec --interactive gateway python - <<'PYTHON' || { podman logs gateway; exit 1; }
import socket, subprocess, time, urllib.request

for port in (8079, 8080):
    for _ in range(600):
        with socket.socket() as trial:
            if trial.connect_ex(("127.0.0.1", port)) == 0:
                break
        time.sleep(0.1)
top_up = subprocess.check_output(["fairgate", "sample", "2.2"])
request = urllib.request.Request("http://127.0.0.1:8079/", top_up, {"Content-Type": "application/xml"})
answer = urllib.request.urlopen(request, timeout=30)
assert (answer.status, answer.headers["Throttle-Class"]) == (200, "priority"), answer.headers
PYTHON
podman healthcheck run gateway
inside test -f /var/lib/fairgate/changes.sqlite
podman stop --time 45 gateway
[ "$(podman inspect --format '{{.State.ExitCode}}' gateway)" = 0 ]
echo "The image was built, served a top-up, passed its health check and stopped cleanly."
