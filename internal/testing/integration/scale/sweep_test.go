package scale

import (
	"context"
	"testing"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction"
)

// BenchmarkRedactionBySender sets 100,000 events of one sender against 10,000.
func BenchmarkRedactionBySender(b *testing.B) { tenfold(b, newSpam, 10_000) }

func TestEachEventOfASenderIsRedactedOnce(t *testing.T) {
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) { run(t, d, newSpam(350)) })
}

// Spam is Bob's replies in a thread, which Alice redacts by their sender. Replies
// cost more than plain messages, since their relations are recorded.
type spam struct{ *thread }

func newSpam(events int) task { return spam{newThread(events).(*thread)} }

func (h spam) configure(cfg *lethe.Config) { cfg.Redaction.EventsBy = h.eventsBy }

func (h spam) request(ctx context.Context, l *lethe.Lethe) error {
	_, err := l.Redaction.StartSweep(ctx, redaction.Sweep{
		Requester: sqlrig.Alice, Sender: sqlrig.Bob, Rooms: []matrix.RoomID{h.reply.Room}, Limit: len(h.gone),
	})
	return err
}

// eventsBy lists redacted events too, so starting again from the top is costly.
func (h spam) eventsBy(_ context.Context, _ matrix.RoomID, _ matrix.UserID, from string, limit int) (ids []matrix.EventID, next string, err error) {
	i := len(h.gone) - 1
	if from != "" {
		i, _ = number(from)
	}
	for ; i >= 0 && len(ids) < limit; i-- {
		ids = append(ids, eventID(i))
	}
	if i >= 0 {
		next = string(eventID(i))
	}
	return ids, next, nil
}
