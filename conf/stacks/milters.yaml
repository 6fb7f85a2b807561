# The two milters, which each stack's compose.override.yaml extends. See docs/stacks.rst.
services:
  guard: &milter
    image: awl-milter
    pull_policy: never
    command: [guard]
    restart: always
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    env_file: [settings.env]
  serve:
    <<: *milter
    command: [serve]
    environment:
      AWL_MILTER_MILTER_REPORT_LISTEN: 0.0.0.0:8896
      AWL_MILTER_MILTER_REPORT_TOKEN_FILE: /run/secrets/report-token
    volumes:
      - ../token:/run/secrets/report-token:ro,z
      - awl-milter:/var/lib/awl-milter
