version: "2"

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - gocritic
    - intrange
    - misspell
    - nilerr
    - nolintlint
    - revive
    - rowserrcheck
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    depguard:
      rules:
        # The feature packages and their vocabulary are pure logic.
        pure:
          files:
            - "**/matrix/*.go"
            - "**/queue/*.go"
            - "**/accountdata/*.go"
            - "**/syncdelta/*.go"
            - "**/capabilities/*.go"
            - "**/membership/*.go"
            - "**/membership/**/*.go"
            - "**/redaction/*.go"
            - "**/redaction/**/*.go"
            - "!$test"
          deny:
            - { pkg: net/http, desc: HTTP belongs in an adapter }
            - { pkg: database/sql, desc: SQL belongs in an adapter }
            - { pkg: github.com/lethe/lethe/adapter, desc: adapters import features and not the reverse }
            - { pkg: github.com/lethe/lethe/lethetest, desc: for tests only }
            - { pkg: github.com/lethe/lethe$, desc: each feature works without the root package }
        adapters:
          files: ["**/adapter/**/*.go", "!$test"]
          deny:
            - { pkg: github.com/lethe/lethe$, desc: the root package imports adapters and not the reverse }
    errcheck:
      exclude-functions:
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
    nolintlint:
      require-explanation: true
      require-specific: true

formatters:
  enable:
    - gofmt

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
