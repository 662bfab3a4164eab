package sqlstore_test

import (
	"fmt"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lethe/lethe/adapter/sqlstore"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

// pooled puts PgBouncer, in transaction mode, in front of a database. Without
// PgBouncer on the PATH it returns the database as it is.
func pooled(t *testing.T, d sqlrig.Database) sqlrig.Database {
	program, err := exec.LookPath("pgbouncer")
	if err != nil {
		t.Log("pgbouncer is not installed: connecting directly")
		return d
	}
	u, err := url.Parse(d.DSN)
	sqlrig.Check(t, err)
	free, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	sqlrig.Check(t, err)
	sqlrig.Check(t, free.Close())
	password, _ := u.User.Password()
	settings := fmt.Sprintf(`[databases]
* = host=%s port=%s user=%s password=%s
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %d
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = 4
server_round_robin = 1
ignore_startup_parameters = extra_float_digits
`, u.Hostname(), u.Port(), u.User.Username(), password, free.Addr().(*net.TCPAddr).Port)
	if os.Geteuid() == 0 {
		settings += "user = nobody\n"
	}
	file := filepath.Join(t.TempDir(), "pgbouncer.ini")
	sqlrig.Check(t, os.WriteFile(file, []byte(settings), 0o600))
	cmd := exec.CommandContext(t.Context(), program, file)
	sqlrig.Check(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // killed with the test's context

	u.Host = free.Addr().String()
	d.DSN = u.String()
	db := d.Pool(t)
	sqlrig.Await(t, "PgBouncer to start", func() bool { return db.PingContext(t.Context()) == nil })
	return d
}

func TestTheSettingsForAPoolerWork(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ name, driver, parameter, value string }{
		{"postgres", "pgx", "default_query_exec_mode", "exec"},
		{"postgres-pq", "postgres", "binary_parameters", "yes"},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			d := with(pooled(t, sqlrig.New(t, sqlstore.PostgreSQL)), c.parameter, c.value)
			d.Driver = c.driver
			store := d.Store(t)
			conform(t, store)
			together(t, 8, func(int) error {
				for name, call := range hotReads(t.Context(), store) {
					if err := call(); err != nil {
						return fmt.Errorf("%s: %w", name, err)
					}
				}
				_, _, _, err := store.Lookup(t.Context(), sqlrig.Alice, []matrix.RoomID{busyRoom}, []matrix.UserID{sqlrig.Bob},
					map[matrix.RoomID][]matrix.EventID{busyRoom: {"$parent"}})
				return err
			})
		})
	}
}

func TestALostPreparedStatementPointsToThePooler(t *testing.T) {
	t.Parallel()
	t.Run("postgres", func(t *testing.T) {
		d := sqlrig.New(t, sqlstore.PostgreSQL)
		db := d.Pool(t)
		db.SetMaxOpenConns(1)
		store := d.StoreOn(t, db)
		sqlrig.Jobs(t, store, queue.Filter{})
		sqlrig.Exec(t, db, `DEALLOCATE ALL`) // as if the pooler had chosen another session
		for _, err := range store.Jobs(t.Context(), queue.Filter{}) {
			if err != nil && strings.Contains(err.Error(), "default_query_exec_mode=exec") {
				return
			}
			t.Log(err)
		}
		t.Error("no error names the setting")
	})
}
