# For docker-mailserver with ENABLE_RSPAMD=1: put it beside compose.yaml. See docs/stacks.rst.
services:
  awl-guard:
    extends: {file: awl-milter/stacks/milters.yaml, service: guard}
    networks: [awl-milter]
  awl-milter:
    extends: {file: awl-milter/stacks/milters.yaml, service: serve}
    networks: [awl-milter]
    environment:
      AWL_MILTER_ACTION_REWRITE_SPAM_HEADERS: rescued
  mailserver:
    networks: [default, awl-milter]
    volumes:
      - ./awl-milter:/awl-milter:ro,z

# Whoever reaches a milter can teach it, so the other containers are kept out.
networks:
  awl-milter: {internal: true}

volumes:
  awl-milter:
