package redaction_test

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"testing"

	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
)

func hide(r *memrig.Rig, descendants int) {
	r.Config.Redaction.Hide, r.Config.Redaction.Descendants = true, descendants
	r.Restart()
}

func ids(events []matrix.Event) (ids []matrix.EventID) {
	for _, e := range events {
		ids = append(ids, e.ID)
	}
	slices.Sort(ids)
	return ids
}

// wantHidden asks about a room's events all at once, and about each alone.
func wantHidden(t *testing.T, r *memrig.Rig, room matrix.RoomID, want ...matrix.Event) {
	t.Helper()
	events := r.Host.Timeline(room)
	together, err := r.Redaction.Hidden(t.Context(), events)
	r.Must(err)
	var got []matrix.Event
	for i, e := range events {
		alone, err := r.Redaction.Hidden(t.Context(), events[i:i+1])
		if r.Must(err); alone[0] != together[i] {
			t.Errorf("%s is hidden alone: %v, and among the others: %v", e.ID, alone[0], together[i])
		}
		if together[i] {
			got = append(got, e)
		}
	}
	if !slices.Equal(ids(got), ids(want)) {
		t.Errorf("hidden are %v, want %v", ids(got), ids(want))
	}
}

func TestWhatIsHiddenIsWhatGetsRedacted(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		var held matrix.EventID
		r.Config.Redaction.Veto = func(_ context.Context, _ matrix.UserID, e matrix.Event) error {
			return map[bool]error{true: matrix.ErrPermanent}[e.ID == held]
		}
		r.Config.Redaction.Valid = func(_ redaction.Parent, e matrix.Event) bool { return e.Type != "org.example.invalid" }
		hide(r, 0)
		root := r.Say(r.Room(memrig.Alice, memrig.Bob), memrig.Bob, "root")
		reply, edit := r.Relate(root, memrig.Bob, "m.thread"), r.Relate(root, memrig.Bob, "m.replace")
		held = r.Relate(root, memrig.Bob, "m.thread").ID
		r.Relate(root, memrig.Alice, "m.thread")
		r.Relate(root, memrig.Bob, "m.annotation")
		r.Relate(reply, memrig.Bob, "m.replace")
		r.Host.Add(matrix.Event{Room: root.Room, Sender: memrig.Bob, Type: "org.example.invalid", Content: reply.Content})
		elsewhere := r.Relate(matrix.Event{ID: root.ID, Room: r.Room(memrig.Bob)}, memrig.Bob, "m.thread")
		wantHidden(t, r, root.Room)

		redact(r, memrig.Bob, root, `{"with_rel_types":["m.thread","m.replace"]}`).OK()
		r.Restart()
		wantHidden(t, r, root.Room, reply, edit)
		wantHidden(t, r, elsewhere.Room)
		r.Settle()
		r.WantRedacted(root.Room, root, reply, edit)
		wantHidden(t, r, root.Room)

		r.Host.Subscribe(nil) // a late child is hidden before the hook hears of it
		wantHidden(t, r, root.Room, r.Relate(root, memrig.Bob, "m.thread"))
	})
}

func TestHidingFollowsThePermissionUntilTheChildIsDecided(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		hide(r, 0)
		events := thread(r, 2)
		room := events[0].Room
		redact(r, memrig.Alice, events[0], withAll).OK()
		r.Leave(room, memrig.Alice)
		wantHidden(t, r, room)
		r.Join(room, memrig.Alice)
		wantHidden(t, r, room, events[1:]...)
		r.Settle()
		r.WantRedacted(room, events...)
	})
}

func TestAChildThatWasPassedOverStaysVisibleUntilTheRequestIsRepeated(t *testing.T) {
	for _, why := range []string{"level", "veto", "level, with hiding off meanwhile"} {
		memrig.Case(t, why, func(t *testing.T, r *memrig.Rig) {
			suspended := suspend(r)
			hide(r, 0)
			root := r.Say(r.Room(memrig.Alice, memrig.Bob), memrig.Bob, "root")
			early := r.Relate(root, memrig.Remote, "m.thread")
			if suspended[memrig.Bob] = why == "veto"; suspended[memrig.Bob] {
				promote(r, root.Room, memrig.Bob)
			}
			ask := func() { r.Do(memrig.Bob, "POST", memrig.Path("rooms", root.Room, "redact", root.ID), withAll).OK() }
			ask()
			r.Config.Redaction.Hide = why != "level, with hiding off meanwhile"
			r.Restart()
			r.Settle()
			late := r.Relate(root, memrig.Remote, "m.thread")
			r.Settle()

			hide(r, 0)
			promote(r, root.Room, memrig.Bob)
			suspended[memrig.Bob] = false
			later := r.Relate(root, memrig.Remote, "m.thread")
			wantHidden(t, r, root.Room, later)
			r.Settle()

			ask()
			wantHidden(t, r, root.Room, early, late)
			if r.Settle(); !isRedacted(r, early) || !isRedacted(r, late) || !isRedacted(r, later) {
				t.Error("a hidden child was not redacted")
			}
		})
	}
}

func TestOneOrdersPassingOverDoesNotBindAnother(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		hide(r, 0)
		root := r.Say(r.Room(memrig.Alice, memrig.Bob), memrig.Bob, "root")
		reply := r.Relate(root, memrig.Remote, "m.thread")
		redact(r, memrig.Bob, root, withAll).OK()
		r.Settle()
		redact(r, memrig.Alice, root, withAll).OK()
		wantHidden(t, r, root.Room, reply)
	})
}

// Nothing recorded what such an order passed over.
func TestAnOrderFromBeforeHidingHidesNothing(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		r.Config.Redaction.Hide = false
		r.Restart()
		root := r.Say(r.Room(memrig.Alice, memrig.Bob), memrig.Bob, "root")
		r.Relate(root, memrig.Bob, "m.thread")
		r.Relate(root, memrig.Remote, "m.thread")
		redact(r, memrig.Bob, root, withAll).OK()
		wantHidden(t, r, root.Room)
		r.Settle()
		promote(r, root.Room, memrig.Bob)
		hide(r, 0)
		wantHidden(t, r, root.Room)
	})
}

func TestDescendantsAreHiddenAtEveryStep(t *testing.T) {
	for depth := range 3 {
		memrig.Case(t, fmt.Sprint(depth, " generations"), func(t *testing.T, r *memrig.Rig) {
			hide(r, depth)
			root := r.Say(r.Room(memrig.Alice), memrig.Remote, "root")
			reply := r.Relate(root, memrig.Remote, "m.thread")
			edit := r.Relate(reply, memrig.Remote, "m.replace")
			reference := r.Relate(edit, memrig.Remote, "m.reference")
			r.Relate(reference, memrig.Remote, "m.reference")                                    // too deep
			r.Relate(edit, memrig.Remote, "m.annotation")                                        // invalid
			r.Relate(r.Relate(root, memrig.Remote, "m.reference"), memrig.Remote, "m.reference") // below a child that stays
			gone := r.Relate(root, memrig.Remote, "m.thread")
			r.Relate(gone, memrig.Remote, "m.annotation") // below a child that is redacted first
			wantHidden(t, r, root.Room)                   // which fills the cache
			redact(r, memrig.Alice, gone, `{}`).OK()

			redact(r, memrig.Alice, root, `{"with_rel_types":["m.thread"]}`).OK()
			want := []matrix.Event{reply, edit, reference}[:1+depth]
			for more := true; more; more = r.Step() {
				wantHidden(t, r, root.Room, slices.DeleteFunc(slices.Clone(want), func(e matrix.Event) bool { return isRedacted(r, e) })...)
			}
			r.WantRedacted(root.Room, append(want, root, gone)...)
		})
	}
}

func TestADescendantThatWasPassedOverStaysVisible(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		hide(r, 1)
		root := r.Say(r.Room(memrig.Alice, memrig.Bob), memrig.Bob, "root")
		own, others := r.Relate(root, memrig.Bob, "m.thread"), r.Relate(root, memrig.Remote, "m.thread")
		r.Relate(own, memrig.Remote, "m.annotation")
		r.Relate(others, memrig.Bob, "m.annotation")
		redact(r, memrig.Bob, root, withAll).OK()
		wantHidden(t, r, root.Room, own)
		r.Settle()
		promote(r, root.Room, memrig.Bob)
		wantHidden(t, r, root.Room)
	})
}

// A meter counts the calls of the host and of the store, and can fail each.
type meter struct {
	redaction.Host
	redaction.Store
	calls  map[string]int
	broken string
	before func(method string)
}

func useMeter(r *memrig.Rig) *meter {
	m := &meter{Host: r.Host, Store: r.Store, calls: map[string]int{}, before: func(string) {}}
	r.Config.Redaction.Host, r.Config.Redaction.Store = m, m
	r.Restart()
	return m
}

func (m *meter) call(method string) error {
	m.before(method)
	m.calls[method]++
	return map[bool]error{true: errDown}[m.broken == method]
}

func (m *meter) State(ctx context.Context, room matrix.RoomID, keys []matrix.StateKey) (matrix.State, error) {
	if err := m.call("State"); err != nil {
		return matrix.State{}, err
	}
	return m.Host.State(ctx, room, keys)
}

func (m *meter) Events(ctx context.Context, room matrix.RoomID, ids []matrix.EventID) ([]matrix.Event, error) {
	if err := m.call("Events"); err != nil {
		return nil, err
	}
	return m.Host.Events(ctx, room, ids)
}

func (m *meter) Children(ctx context.Context, room matrix.RoomID, parent matrix.EventID) iter.Seq2[matrix.EventID, error] {
	m.calls["Children"]++
	return m.Host.Children(ctx, room, parent)
}

func (m *meter) Orders(ctx context.Context, room matrix.RoomID, parent matrix.EventID) ([]redaction.Order, error) {
	if err := m.call("Orders"); err != nil {
		return nil, err
	}
	return m.Store.Orders(ctx, room, parent)
}

func (m *meter) SaveOrders(ctx context.Context, orders []redaction.Order) error {
	m.calls["rows saved"] += len(orders)
	return m.Store.SaveOrders(ctx, orders)
}

func TestHidingAsksOnlyWhatItMust(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		m := useMeter(r)
		hide(r, 1)
		root := r.Say(r.Room(memrig.Alice, memrig.Bob), memrig.Bob, "root")
		replies := []matrix.Event{r.Relate(root, memrig.Bob, "m.thread"), r.Relate(root, memrig.Alice, "m.thread")}
		malformed := r.Relate(matrix.Event{Room: root.Room, ID: "\x00"}, memrig.Bob, "m.thread")
		costs := func(what, want string, events ...matrix.Event) {
			t.Helper()
			clear(m.calls)
			_, err := r.Redaction.Hidden(t.Context(), events)
			if r.Must(err); fmt.Sprint(m.calls) != want {
				t.Errorf("%s: the calls are %v, want %s", what, m.calls, want)
			}
		}
		costs("no usable relation", "map[]", root, malformed)
		costs("the parent at hand", "map[Orders:2]", root, replies[0])
		costs("the parent elsewhere", "map[Events:1 Orders:3]", replies...)
		costs("the parent again", "map[Orders:3]", replies...)
		redact(r, memrig.Bob, root, withEdits).OK()
		costs("an order that covers none", "map[Orders:3]", replies...)
		for _, user := range []matrix.UserID{memrig.Alice, memrig.Bob} {
			r.Do(user, "POST", memrig.Path("rooms", root.Room, "redact", root.ID), withAll).OK()
		}
		costs("two users' orders", "map[Orders:3 State:1]", replies...)
	})
}

func TestTheResponseCostsTheSameHoweverManyChildren(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		m := useMeter(r)
		hide(r, 2)
		for _, n := range []int{1, 300} {
			events := thread(r, n)
			clear(m.calls)
			_, err := r.Redaction.Redact(t.Context(), request(memrig.Alice, events[0], "*"))
			if r.Must(err); fmt.Sprint(m.calls) != "map[Events:1 State:1 rows saved:2]" {
				t.Errorf("%d children: the calls are %v", n, m.calls)
			}
		}
	})
}

func TestHidingFailsRatherThanGuesses(t *testing.T) {
	for _, broken := range []string{"Orders", "State", "Events", "Veto"} {
		memrig.Case(t, broken, func(t *testing.T, r *memrig.Rig) {
			m := useMeter(r)
			r.Config.Redaction.Veto = func(context.Context, matrix.UserID, matrix.Event) error { return m.call("Veto") }
			hide(r, 1)
			events := thread(r, 1)
			redact(r, memrig.Alice, events[0], withAll).OK()
			m.broken = broken
			if hidden, err := r.Redaction.Hidden(t.Context(), events[1:]); !errors.Is(err, errDown) || hidden != nil {
				t.Errorf("got %v, %v", hidden, err)
			}
		})
	}
}

func TestADescendantStaysHiddenWhileItsParentIsRedactedMidway(t *testing.T) {
	for _, moment := range []string{"Events", "Orders", "State"} {
		memrig.Case(t, "before "+moment, func(t *testing.T, r *memrig.Rig) {
			m := useMeter(r)
			hide(r, 1)
			events := thread(r, 1)
			edit := r.Relate(events[1], memrig.Remote, "m.replace")
			redact(r, memrig.Alice, events[0], withAll).OK()
			r.Step() // the scan
			m.before = func(method string) {
				if method == moment {
					m.before = func(string) {}
					r.Step()
				}
			}
			hidden, err := r.Redaction.Hidden(t.Context(), []matrix.Event{edit})
			if r.Must(err); !hidden[0] || !isRedacted(r, events[1]) || isRedacted(r, edit) {
				t.Errorf("hidden: %v; the reply is redacted: %v", hidden[0], isRedacted(r, events[1]))
			}
		})
	}
}

// A jobless store fails once to store jobs, right after it has saved an order.
type jobless struct {
	*memstore.Store
	on     matrix.EventID // the order's parent
	failed func()
	armed  bool
}

func (s *jobless) SaveOrders(ctx context.Context, orders []redaction.Order) error {
	s.armed = orders[0].Parent.ID == s.on && len(orders[0].RelTypes) > 0
	return s.Store.SaveOrders(ctx, orders)
}

func (s *jobless) PutJobs(ctx context.Context, jobs []queue.Job) error {
	if !s.armed {
		return s.Store.PutJobs(ctx, jobs)
	}
	s.armed, s.on = false, ""
	s.failed()
	return errDown
}

func TestAnOrderThatHidesIsNeverLeftWithoutAJob(t *testing.T) {
	for i, name := range []string{"on the target", "on a descendant"} {
		memrig.Case(t, name, func(t *testing.T, r *memrig.Rig) {
			events := thread(r, 1)
			events = append(events, r.Relate(events[1], memrig.Remote, "m.replace"))
			store := &jobless{Store: r.Store, on: events[i].ID, failed: func() {
				// Nobody repeats the request, and the batch's next attempt finds nothing to do.
				r.Host.Add(matrix.Event{Room: events[1].Room, Type: matrix.TypeRedaction, Content: fmt.Appendf(nil, `{"redacts":%q}`, events[i].ID)})
			}}
			r.Config.Store = store
			hide(r, 1)
			redact(r, memrig.Alice, events[0], withAll)
			r.Settle()
			wantHidden(t, r, events[0].Room)
			if store.on != "" || !isRedacted(r, events[2]) {
				t.Errorf("the store failed: %v; the edit is redacted: %v", store.on == "", isRedacted(r, events[2]))
			}
		})
	}
}

// Each reason makes an order of its own.
func TestRepeatedRequestsDoNotMultiplyTheVetosWork(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		asked := 0
		r.Config.Redaction.Veto = func(context.Context, matrix.UserID, matrix.Event) error { asked++; return nil }
		hide(r, 0)
		events := thread(r, 3)
		for i := range 20 {
			body := fmt.Sprintf(`{"with_rel_types":["*"],"reason":"%d"}`, i)
			r.Do(memrig.Alice, "POST", memrig.Path("rooms", events[0].Room, "redact", events[0].ID), body).OK()
		}
		asked = 0
		hidden, err := r.Redaction.Hidden(t.Context(), events[1:])
		if r.Must(err); slices.Contains(hidden, false) || asked != len(hidden) {
			t.Errorf("Hidden = %v, and the veto was asked %d times", hidden, asked)
		}
	})
}
