- name: Look for the service
  ansible.builtin.stat:
    path: /etc/systemd/system/anyk.service
  register: unit

- name: Stop it
  ansible.builtin.systemd_service:
    name: anyk
    state: stopped
    enabled: false
  when: unit.stat.exists

- name: Remove the program, the config and the key
  ansible.builtin.file:
    path: "{{ item }}"
    state: absent
  loop: [/etc/systemd/system/anyk.service, /opt/anyk, /etc/anyk]

- name: Have systemd forget it
  ansible.builtin.systemd_service:
    daemon_reload: true
  when: unit.stat.exists

- name: Remove the data and its user
  when: anyk_purge | bool
  block:
    - name: Remove the data
      ansible.builtin.file:
        path: /var/lib/anyk
        state: absent
    - name: Remove the user
      ansible.builtin.user:
        name: anyk
        state: absent
