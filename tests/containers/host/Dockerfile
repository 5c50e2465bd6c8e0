# Stands in for a Raspberry Pi: Debian with systemd, sshd, and a user who may sudo.
ARG BASE
FROM ${BASE}
RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        ca-certificates dbus gcc openssh-server python3-apt python3-dev python3-venv sudo systemd \
    && useradd --create-home pi \
    && echo 'pi ALL=(ALL) NOPASSWD: ALL' > /etc/sudoers.d/pi \
    && systemctl mask getty.target systemd-logind.service apt-daily.timer apt-daily-upgrade.timer
# Docker mounts the container's own control groups read-only, and systemd has to write them.
CMD ["sh", "-c", "for path in /sys/fs/cgroup /sys/fs/cgroup/systemd; do mount -o remount,bind,rw $path; done; exec /lib/systemd/systemd"]
