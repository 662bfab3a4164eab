package pgtest

import (
	"errors"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestClusterRecoversFromARestartAndLeavesNothingBehind(t *testing.T) {
	listening := func(c *Cluster) bool {
		conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", c.addr())
		return err == nil && conn.Close() == nil
	}
	c, err := newCluster()
	need(t, err)

	c.Restart(t)
	if !listening(c) {
		t.Error("nothing listens after the restart")
	}
	log, err := os.ReadFile(filepath.Join(c.dir, "log"))
	if err != nil || !strings.Contains(string(log), "automatic recovery") {
		t.Errorf("the restart was not a crash: %v\n%s", err, log)
	}

	if err := c.remove(); err != nil {
		t.Fatal(err)
	}
	if listening(c) {
		t.Error("the server still listens")
	}
	if _, err := os.Stat(c.dir); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the directory is still there: %v", err)
	}
}
