# Install or upgrade:  ansible-playbook -i inventory.yml playbook.yml
# Remove:              add -e anyk_state=absent. The data stays, unless you add -e anyk_purge=true.
- name: Run an anyk node on each host
  hosts: anyk
  become: true
  gather_facts: false
  force_handlers: true
  vars:
    anyk_state: present
    anyk_purge: false
    ansible_pipelining: true
    ansible_python_interpreter: /usr/bin/python3
    release: /opt/anyk/{{ anyk_release }}-{{ system.stdout_lines | join("-") }}
    bundle: "{{ playbook_dir }}/hosts/{{ inventory_hostname }}"
  tasks:
    - name: Check anyk_state
      ansible.builtin.assert:
        that: anyk_state in ["present", "absent"]
        quiet: true
    - name: Install
      ansible.builtin.import_tasks: install.yml
      when: anyk_state == "present"
    - name: Remove
      ansible.builtin.import_tasks: remove.yml
      when: anyk_state == "absent"
  handlers:
    - name: Restart anyk
      ansible.builtin.systemd_service:
        name: anyk
        state: restarted
        daemon_reload: true
