# For Mailu: install as docker-compose.override.yml. See docs/stacks.rst.
services:
  awl-guard:
    extends: {file: awl-milter/stacks/milters.yaml, service: guard}
    networks: [awl-milter]
  awl-milter:
    extends: {file: awl-milter/stacks/milters.yaml, service: serve}
    networks: [awl-milter, awl-reports]
    environment:
      # Mailu files by the stars in X-Spam-Level, against each user's tolerance. So the stars follow our score.
      AWL_MILTER_ACTION_REWRITE_SPAM_HEADERS: "yes"
      # The fewest stars that are over the default tolerance, which is 80% of 15.
      AWL_MILTER_SCORE_REQUIRED: "13"
  smtp:
    networks: [default, awl-milter]
  imap:
    networks: [default, awl-reports]
    # Mailu gives /conf to the mail user, so Dovecot can keep the compiled script there.
    volumes:
      - ./awl-milter/dovecot/report.sieve:/conf/awl-milter/report.sieve:ro,z
      - ./awl-milter/dovecot/awl-milter-post:/conf/awl-milter/awl-milter-report:ro,z
      - ./awl-milter/report.conf:/conf/awl-milter/report.conf:ro,z

# Whoever reaches a milter can teach it, so the other containers are kept out.
networks:
  awl-milter: {internal: true}
  awl-reports: {internal: true}

volumes:
  awl-milter:
