package reading

import "github.com/lethe/lethe/internal/rawjson"

// seal keeps the rules from what was found in an event that may be for a server,
// unless it stands in unsigned. The sender chose every other key, and any edit
// there would break the event's hash, or even its signature.
func (w *walker) seal(e *Event, events []Event, profiles []Profile) {
	hashed := func(found rawjson.Span) bool {
		return found.End > 0 && (found.Start < e.unsigned.Start || found.End > e.unsigned.End)
	}
	for i := range events {
		if hashed(events[i].span) {
			events[i] = Event{r: w.Response} // it stays, since sections refer to events by index
		}
	}
	for i := range profiles {
		if hashed(profiles[i].span) {
			profiles[i].User = nil
		}
	}
	e.sealed = true
	if !hashed(e.prevContent) && !hashed(e.prevSender) && !hashed(e.replaces) {
		return
	}
	var inner Event
	again := walker{Response: w.Response, s: rawjson.ScanFrom(w.doc[:e.unsigned.End], e.unsigned.Start)}
	for m := again.s.Object(); m.Next(&again.s); {
		if isAboutPrevious(m.Key) {
			again.member(&m, &inner)
		}
	}
	e.prevContent, e.prevRelates, e.prevSender, e.replaces = inner.prevContent, inner.prevRelates, inner.prevSender, inner.replaces
}
