package redaction

import "github.com/lethe/lethe/internal/reading"

type hook = reading.Hook[Order]
