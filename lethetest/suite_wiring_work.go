package lethetest

import (
	"context"
	"fmt"
	"slices"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
)

// sign names the other cause for which a redaction seems not to have happened.
const sign = "the suite knows a redacted event by its unsigned.redacted_because, which GET /rooms/{room}/event/{event} must serve"

// runRules ask for work that needs no hook, and leave it to the host's workers.
func (w wiring) runRules() []rule {
	const advice = "start Lethe.Run, with a context that lasts as long as the server; if it is running, its log says why the work fails"
	l, f := w.Lethe, w.t.f
	return []rule{
		when(l.Redaction != nil, "needs Config.Redaction", rule{"Run is running, and redacts children", func(ctx context.Context) {
			th := w.redactThread(ctx)
			f.eventually(func() {
				expect(th.redacted(th.reply), "a reply of a redacted thread is not redacted: %s; %s", advice, sign)
			})
		}}),
		when(l.Deactivation != nil, "needs Config.Deactivation", rule{"Run is running, and finishes a deactivation", func(ctx context.Context) {
			user := f.newScene().creator
			result(l.Deactivation.Deactivate(ctx, user, deactivation.Request{}))
			f.eventually(func() { expect(w.finished(ctx, user), "the deactivation is not finished: %s", advice) })
		}}),
	}
}

// hookRules send events that only the hook can tell lethe of. They do the
// background work themselves, so that a missing Run is not blamed on the hook.
func (w wiring) hookRules() []rule {
	const advice = "pass every event to Lethe.OnEvent once it is stored, with its ID, Room, Sender, Type, StateKey and Content"
	l, f := w.Lethe, w.t.f

	rejects := func(text string, invite func(matrix.UserID) matrix.RoomID) rule {
		r := rule{text, func(ctx context.Context) {
			user := f.NewUser().ID
			result(l.Deactivation.Deactivate(ctx, user, deactivation.Request{}))
			w.work(ctx, func() { expect(w.finished(ctx, user), "the deactivation cannot be finished; the host's log says why") })
			room := invite(user)
			w.work(ctx, func() {
				open := slices.ContainsFunc(result(l.Deactivation.DryRun(ctx, user)).Rooms, func(r deactivation.Room) bool { return r.ID == room })
				expect(!open, "a deactivated user does not reject an invite: %s", advice)
			})
		}}
		return when(!w.RefusesInvites, "Wiring.RefusesInvites is set", when(l.Deactivation != nil, "needs Config.Deactivation", r))
	}
	return []rule{
		when(l.Redaction != nil, "needs Config.Redaction", rule{"the hook is fed messages", func(ctx context.Context) {
			th := w.redactThread(ctx)
			w.work(ctx, func() { expect(th.redacted(th.reply), "a reply cannot be redacted: see the host's log; %s", sign) })
			// The order's last scan would find the late reply without any hook.
			for _, job := range collect(l.Queue.Jobs(ctx, queue.Filter{User: th.creator, Room: th.room})) {
				result(l.Queue.Discard(ctx, job.ID))
			}
			late := th.answer()
			w.work(ctx, func() { expect(th.redacted(late), "a late reply to a redacted thread is not redacted: %s", advice) })
		}}),
		when(l.Membership != nil && l.Membership.AutoForget(), "needs Config.Membership.AutoForget",
			rule{"the hook is fed leaves and bans", func(ctx context.Context) {
				s, user := f.newScene(), f.NewUser().ID
				s.move(user, matrix.Join)
				s.move(user, matrix.Ban) // the middleware itself forgets after POST /leave
				f.eventually(func() {
					expect(len(result(l.Membership.Forgotten(ctx, user, s.room))) > 0, "a banned user does not forget the room: %s", advice)
				})
			}}),
		rejects("the hook is fed invites", func(user matrix.UserID) matrix.RoomID { return f.newScene().move(user, matrix.Invite).Room }),
		when(f.has("RemoteInvite"), "needs Fixture.RemoteInvite", rejects("the hook is fed another server's invites", f.RemoteInvite)),
	}
}

// work does the jobs that are due, until a check passes.
func (w wiring) work(ctx context.Context, check func()) {
	w.t.f.eventually(func() {
		for more := true; more; {
			more = result(w.Lethe.Queue.Step(ctx))
		}
		check()
	})
}

func (w wiring) finished(ctx context.Context, user matrix.UserID) bool {
	progress, _, err := w.Lethe.Deactivation.Progress(ctx, user)
	return result(progress, err).Done
}

// A thread is a message and its first reply, both by the room's creator.
type thread struct {
	scene
	reader      client
	root, reply matrix.Event
}

func (th thread) answer() matrix.Event {
	return th.tell(th.creator, unique(), fmt.Sprintf(`"m.relates_to":{"event_id":%q,"rel_type":"m.thread"},`, th.root.ID))
}

// redacted looks for the redaction itself, since a hidden child is empty too.
func (th thread) redacted(e matrix.Event) bool {
	return rawjson.Value(th.reader.eventReader(e)().body).Get("unsigned", "redacted_because").IsObject()
}

// redactThread makes a thread, and asks for its redaction once the host lists
// the reply.
func (w wiring) redactThread(ctx context.Context) thread {
	th := thread{reader: w.t.newClient()}
	th.scene = w.t.f.sceneOf(th.reader.ID)
	th.root = th.say(th.creator)
	th.reply = th.answer()
	w.awaitServed(th.reader, th.reply, string(th.root.ID))
	req := redaction.Request{Caller: matrix.Caller{User: th.creator}, Room: th.room, Target: th.root.ID, RelTypes: []string{"m.thread"}}
	w.t.f.eventually(func() {
		expect(len(result(w.Lethe.Redaction.DryRun(ctx, req))) > 1, "the host's Children does not yield a reply in a thread")
	})
	result(w.Lethe.Redaction.Redact(ctx, req))
	return th
}
