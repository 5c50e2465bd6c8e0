# Each release gets a folder of its own, so one that fails to install leaves the old one running.
# The Python that it is made for is part of its name, since it runs on no other.
- name: Ask for the host's Python and architecture
  # Not uname, since 32-bit Raspberry Pi OS may run a 64-bit kernel.
  ansible.builtin.shell: |
    set -e
    python3 -c 'import sys; print("python%d.%d" % sys.version_info[:2])'
    dpkg --print-architecture
  register: system
  changed_when: false
  check_mode: false

- name: Look for this release
  ansible.builtin.stat:
    path: "{{ release }}/installed"
  register: marker

- name: Install this release
  when: not marker.stat.exists
  block:
    - name: Install Python, and a compiler unless the package is a wheel
      ansible.builtin.apt:
        name: "{{ ['python3-venv'] + ([] if anyk_package.endswith('.whl') else ['gcc', 'python3-dev']) }}"
        install_recommends: false
        cache_valid_time: 86400
    - name: Install the libraries that piwheels leaves out of numpy, pyzmq and PyNaCl
      ansible.builtin.apt:
        name: [libopenblas0-pthread, libzmq5, libsodium23]
        install_recommends: false
      when: system.stdout_lines[1] == "armhf"
    - name: Copy the package
      ansible.builtin.copy:
        src: package/{{ anyk_package }}
        dest: "{{ release }}/"
        mode: "0644"
        directory_mode: "0755"
    - name: Install it in a virtual environment
      ansible.builtin.shell: |
        set -e
        umask 022
        python3 -m venv {{ release | quote }}
        cd {{ release | quote }}
        bin/pip install --quiet --no-cache-dir ./{{ anyk_package | quote }}
        bin/anyk node --help
        # A daemon loads some of these only hours later.
        bin/python -c 'import nacl.signing, numpy, zmq, zstandard'
        sync
        touch installed

- name: Make its user
  ansible.builtin.user:
    name: anyk
    system: true
    create_home: false
    home: /var/lib/anyk
    shell: /usr/sbin/nologin

- name: Copy this host's own key and config
  ansible.builtin.copy:
    src: "{{ bundle }}/"
    dest: /etc/anyk/
    owner: root
    group: anyk
    mode: "0640"
    directory_mode: "0750"
  diff: false
  notify: Restart anyk

- name: Find secrets that its config no longer names
  ansible.builtin.find:
    paths: /etc/anyk
    patterns: mqtt_*
  register: secrets

- name: Remove those
  ansible.builtin.file:
    path: "{{ item }}"
    state: absent
  loop: "{{ secrets.files | map(attribute='path') }}"
  when: (bundle ~ "/" ~ (item | basename)) is not exists

- name: Copy the service
  ansible.builtin.copy:
    src: anyk.service
    dest: /etc/systemd/system/anyk.service
    mode: "0644"
  notify: Restart anyk

- name: Switch to this release
  ansible.builtin.file:
    src: "{{ release }}"
    dest: /opt/anyk/current
    state: link
  notify: Restart anyk

- name: Restart now, if anything changed
  ansible.builtin.meta: flush_handlers

- name: Run it, now and at boot
  ansible.builtin.systemd_service:
    name: anyk
    state: started
    enabled: true

- name: Find older releases
  ansible.builtin.find:
    paths: /opt/anyk
    patterns: release-*
    excludes: "{{ release | basename }}"
    file_type: directory
  register: older

- name: Remove them
  ansible.builtin.file:
    path: "{{ item }}"
    state: absent
  loop: "{{ older.files | map(attribute='path') }}"
