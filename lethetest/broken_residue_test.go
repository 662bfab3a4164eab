package lethetest_test

import (
	"context"
	"errors"
	"io/fs"
	"iter"
	"net/http"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/redaction"
)

func residueSuite(t testing.TB, mistake string) {
	_, r, f := startHoard(t, mistake)
	r.ErasesUploads = mistake != "deletes uploads unasked"
	lethetest.TestResidue(t, r, f)
}

func TestResidueCatchesAHostThatKeepsTooMuch(t *testing.T) {
	catches(t, "the storage", residueSuite,
		flaw{"keeps notifications", "a redaction removes a message that notified someone\na message that notified someone is still in notifications"},
		flaw{"keeps prev_content", "a redaction removes a member's earlier name\na member's earlier name is still in prev_content"},
		flaw{"logs account data", "deleting account data removes a room's account data\na room's account data is still in log"},
		flaw{"keeps contacts", "a deactivation removes a contact address"},
		flaw{"keeps devices", "a deactivation removes a device's name"},
		flaw{"keeps room_keys", "an erasure removes a key in a backup"},
		flaw{"keeps passwords", "an erasure removes the password's hash"},
		flaw{"keeps upload", "an erasure removes an uploaded file"},
		flaw{"keeps upload names", "an erasure removes an upload's name"},
		flaw{"serves deleted files from a cache", "an erasure removes an uploaded file\nan uploaded file is in no place of Residue.Storage, but is still served"},
		flaw{"keeps directory", "a purge removes an alias"},
		flaw{"purges nothing", "a purge after a deactivation removes a room whose last member is deactivated"},
	)
}

func TestResidueCatchesAHostThatDeletesTooMuch(t *testing.T) {
	catches(t, "the storage", residueSuite,
		flaw{"redacts all of a sender's messages", "a redaction keeps the sender's other message"},
		flaw{"deletes account data in both scopes", "deleting account data keeps global account data of another type"},
		flaw{"deletes uploads without erase", "a deactivation keeps an uploaded file"},
		flaw{"deletes uploads unasked", "an erasure keeps an uploaded file"},
		flaw{"deletes a shared file", "an erasure keeps an uploaded file that another user uploaded too"},
		flaw{"empties room_keys", "an erasure keeps a key in a backup of another user's"},
		flaw{"deletes an erased user's messages", "an erasure keeps a message that a member has seen"},
		flaw{"purges once nobody is joined", "a purge keeps a room that a user is invited to"},
		flaw{"loses tags much later", "what was to stay is still there at the end\na tag of another user's is in no place"},
	)
}

func TestResidueTrustsNoSearchThatFindsNothing(t *testing.T) {
	const unproven = " can be tried on words that are in storage\n"
	catches(t, "the storage", residueSuite,
		flaw{"does not list upload", "an erasure" + unproven + "still after 5s: an uploaded file is in no place"},
		flaw{"stores no presence", "an erasure" + unproven + "still after 5s: presence is in no place"},
		flaw{"refuses presence", "an erasure" + unproven + "PUT /_matrix/client/v3/presence/"},
		flaw{"cannot be read", "a redaction" + unproven + "still after 5s: reading Residue.Storage: the disk is gone"},
	)
}

func TestResidueNamesWhatASmallHostCannotMake(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h, r, f := startHoard(t, "stores no presence")
		whole, log := r.Handler, &recorder{TB: t}
		r.Handler = http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			switch path := req.URL.Path; {
			case strings.Contains(path, "/media/"), strings.HasSuffix(path, "/deactivate"):
				http.NotFound(w, req)
			case strings.Contains(path, "/room_keys/"), req.Method == http.MethodDelete:
				h.Host.ServeHTTP(w, req) // M_UNRECOGNIZED
			default:
				whole.ServeHTTP(w, req)
			}
		})
		r.PurgeAfter, r.FreesContacts, r.Skip, f.Bind = 0, false, []string{"presence"}, nil
		r.Deactivate = func(user matrix.UserID, erase bool) {
			if _, err := h.lethe.Deactivation.Deactivate(t.Context(), user, deactivation.Request{Erase: erase}); err != nil {
				t.Error(err)
			}
		}
		lethetest.TestResidue(log, r, f)
		if len(log.failures) > 0 {
			t.Error(strings.Join(log.failures, "\n"))
		}
		for _, want := range []string{
			"ok: an erasure removes a filter",
			"skipped: an erasure: a key in a backup (the host has no route for it)",
			"skipped: an erasure: an uploaded file (the host has no route for it)",
			"skipped: an erasure: a contact address (needs Fixture.Bind)",
			"skipped: an erasure: presence (named in Residue.Skip)",
			"skipped: a deactivation: a contact address (needs Residue.FreesContacts)",
			"skipped: deleting account data (the host has no route for it)",
			"skipped: a purge (needs Residue.PurgeAfter)",
		} {
			if !slices.Contains(log.logs, "the storage "+want) {
				t.Errorf("%q was not logged", want)
			}
		}
	})
}

// lateIndex lists a child only once it has been stored for a while.
type lateIndex struct {
	redaction.Host
	lag time.Duration
}

func (h lateIndex) Children(ctx context.Context, room matrix.RoomID, parent matrix.EventID) iter.Seq2[matrix.EventID, error] {
	return edited(h.Host.Children(ctx, room, parent), func(ids []matrix.EventID) []matrix.EventID {
		return slices.DeleteFunc(ids, func(id matrix.EventID) bool {
			events, _ := h.Events(ctx, room, []matrix.EventID{id})
			return len(events) == 0 || time.Since(time.UnixMilli(events[0].Timestamp)) < h.lag
		})
	})
}

func TestResiduePassesACorrectHostHoweverItIsConfigured(t *testing.T) {
	purgeSoon := func(cfg *lethe.Config) { cfg.Membership.PurgeAfter = 50 * time.Millisecond }
	for name, c := range map[string]struct {
		lag    time.Duration
		change func(*lethe.Config)
	}{
		"a short delay before a purge": {0, purgeSoon},
		"a sync that hardly lags":      {100 * time.Millisecond, purgeSoon},
		"an index that lags":           {3 * time.Second, func(cfg *lethe.Config) { cfg.Redaction.Host = lateIndex{cfg.Redaction.Host, 2 * time.Second} }},
		"a long IndexLag":              {time.Minute, func(cfg *lethe.Config) { purgeSoon(cfg); cfg.Redaction.IndexLag = time.Minute }},
		"auto-forget":                  {0, func(cfg *lethe.Config) { cfg.Membership.AutoForget = true }},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				_, r, f := startHoard(t, "no mistake", c.change)
				f.Lag = c.lag
				if failures := failuresOf(t, func(t testing.TB) { lethetest.TestResidue(t, r, f) }); len(failures) > 0 {
					t.Error(strings.Join(failures, "\n"))
				}
			})
		})
	}
}

func TestResidueSkipsAKindAsTheLogSpellsIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const shared = "an uploaded file that another user uploaded too"
		_, r, f := startHoard(t, "deletes a shared file")
		r.Skip = []string{shared}
		log := &recorder{TB: t}
		if lethetest.TestResidue(log, r, f); len(log.failures) > 0 {
			t.Error(strings.Join(log.failures, "\n"))
		}
		for _, want := range []string{"skipped: an erasure: " + shared + " (named in Residue.Skip)", "ok: an erasure removes an uploaded file"} {
			if !slices.Contains(log.logs, "the storage "+want) {
				t.Errorf("%q was not logged", want)
			}
		}
	})
}

func TestResidueFailsOnAHandlerThatHasNoRoute(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, r, f := startHoard(t, "no mistake")
		r.Handler = http.NotFoundHandler()
		got := failuresOf(t, func(t testing.TB) { lethetest.TestResidue(t, r, f) })
		flaw{rule: "at least one removal can be tried"}.mustBeAmong(t, "the storage", got)
	})
}

// lockedFiles lists its files, but opens none.
type lockedFiles struct{ fstest.MapFS }

func (lockedFiles) ReadFile(string) ([]byte, error) { return nil, fs.ErrPermission }

func TestFilePlaces(t *testing.T) {
	tree := fstest.MapFS{"a/b": {Data: []byte("content")}, "empty": {Mode: fs.ModeDir}}
	got, err := seq.Collect(lethetest.FilePlaces(tree))
	want := []lethetest.Place{{Name: "a/b", Data: []byte("a/b")}, {Name: "a/b", Data: []byte("content")}}
	if diff := cmp.Diff(want, got); diff != "" || err != nil {
		t.Errorf("error %v (-want +got):\n%s", err, diff)
	}
	yields := 0
	lethetest.FilePlaces(tree)(func(lethetest.Place, error) bool {
		yields++
		return false
	})
	if yields != 1 {
		t.Errorf("%d yields to a caller who stopped at the first", yields)
	}
	missing, _ := fs.Sub(tree, "missing")
	if got, err := seq.Collect(lethetest.FilePlaces(missing)); len(got) > 0 || err != nil {
		t.Errorf("a missing directory gives %v, %v", got, err)
	}
	if _, err := seq.Collect(lethetest.FilePlaces(lockedFiles{tree})); !errors.Is(err, fs.ErrPermission) {
		t.Errorf("a file that cannot be read gives %v", err)
	}
}
