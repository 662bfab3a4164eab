package peers

import (
	"os"
	"testing"

	"github.com/lethe/lethe/internal/testing/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }
