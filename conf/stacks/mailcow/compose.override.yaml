# For mailcow: install as docker-compose.override.yml. See docs/stacks.rst.
services:
  awl-guard:
    extends: {file: awl-milter/stacks/milters.yaml, service: guard}
    networks: [awl-milter]
  awl-milter:
    extends: {file: awl-milter/stacks/milters.yaml, service: serve}
    networks: [awl-milter, awl-reports]
    environment:
      AWL_MILTER_ACTION_REWRITE_SPAM_HEADERS: rescued
  postfix-mailcow:
    networks:
      awl-milter: {}
  rspamd-mailcow:
    volumes:
      - ./awl-milter/stacks/rspamd.conf:/etc/rspamd/override.d/milter_headers.conf:ro,z
      - ./awl-milter/rspamd/milter_headers.conf:/etc/rspamd/awl-milter.conf:ro,z
  dovecot-mailcow:
    networks:
      awl-reports: {}
    volumes:
      - ./awl-milter:/awl-milter:ro,z
      - ./awl-milter/stacks/mailcow/dovecot-hook:/hooks/awl-milter:ro,z

# Whoever reaches a milter can teach it, so the other containers are kept out.
networks:
  awl-milter: {internal: true}
  awl-reports: {internal: true}

volumes:
  awl-milter:
