package peers

import (
	"context"
	"testing"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/redaction"
	"github.com/lethe/lethe/redaction/erasure"
)

// everything returns the library with every feature on.
func everything(tb testing.TB) *lethe.Lethe {
	host := lethetest.NewHost("example.org")
	l, err := lethe.New(lethe.Config{
		ServerName:   "example.org",
		Store:        memstore.New(),
		HTTP:         clientapi.Config{Auth: host},
		AccountData:  &accountdata.Config{Store: memstore.New()},
		Redaction:    &redaction.Config{Host: host},
		Membership:   &membership.Config{Host: host, AutoForget: true},
		Erasure:      &erasure.Config{Host: host},
		Deactivation: &deactivation.Config{Host: host, Accounts: host, Auth: deactivation.PasswordAuth(host)},
	})
	if err != nil {
		tb.Fatal(err)
	}
	return l
}

// A meter counts the calls to the in-memory store and host, each of which looks
// at its context's Err once.
type meter struct {
	context.Context
	calls int
}

func (m *meter) Err() error {
	m.calls++
	return m.Context.Err()
}

func parse(tb testing.TB, raw []byte) matrix.Event {
	e, err := matrix.ParseEvent(raw)
	if err != nil {
		tb.Fatal(err)
	}
	e.ID = "$stored" // a host keeps it beside the bytes
	return e
}

func TestTheHookCostsOnlyARelationAStoreCall(t *testing.T) {
	l := everything(t)
	c := newCorpus()
	message := func(content string) draft {
		return draft{eventType: "m.room.message", sender: c.user(), content: content}
	}
	for _, tt := range []struct {
		name  string
		event draft
		calls int
	}{
		{"a message", c.text(), 0},
		{"power levels", c.powerLevels(), 0},
		{"a plain reply", message(`{"body":"Yes","m.relates_to":{"m.in_reply_to":{"event_id":"$a"}}}`), 0},
		{"a message with escapes", message(`{"body":"\u003cb\u003e caf\u00e9_to"}`), 0},
		{"a reaction", c.reaction(), 1},
	} {
		e, ctx := parse(t, c.stored(tt.event)), &meter{Context: t.Context()}
		if err := l.OnEvent(ctx, e); err != nil || ctx.calls != tt.calls {
			t.Errorf("%s: %d store calls, %v; want %d", tt.name, ctx.calls, err, tt.calls)
		}
		if n := testing.AllocsPerRun(10, func() { _ = l.OnEvent(ctx, e) }); tt.calls == 0 && n != 0 {
			t.Errorf("%s: %v allocations", tt.name, n)
		}
	}
}

func BenchmarkHookWithoutRelation(b *testing.B) {
	l := everything(b)
	c := newCorpus()
	e, ctx := parse(b, c.stored(c.text())), &meter{Context: b.Context()}
	b.ReportAllocs()
	for b.Loop() {
		if err := l.OnEvent(ctx, e); err != nil {
			b.Fatal(err)
		}
	}
	b.ReportMetric(float64(ctx.calls)/float64(b.N), "store-calls/op")
}
