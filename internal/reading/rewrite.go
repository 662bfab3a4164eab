package reading

import (
	"bytes"
	"slices"
	"strconv"

	"github.com/lethe/lethe/internal/rawjson"
)

// Rewrite returns the response with every mark applied. All else stays byte for
// byte, and without any mark the result is the document that was walked.
func (r *Response) Rewrite() []byte {
	if r.State != nil && !bytes.Equal(r.Content, rawjson.Value(r.doc).Trim()) {
		return r.Content
	}
	w := writer{Response: r}
	for i := range r.Events {
		if e := &r.Events[i]; e.mark != nil {
			w.event(e)
		}
	}
	for _, p := range r.Profiles {
		if p.Hidden && p.id != nil {
			w.edits.Replace(p.span, rawjson.Set(nil, "user_id", p.id))
		} else if p.Hidden {
			w.edits.Replace(p.span, []byte("{}"))
		}
	}
	for _, list := range r.Data {
		for _, d := range list.Events {
			if d.Hidden {
				w.edits.Remove(d.item)
			}
		}
	}
	w.sections()
	return w.edits.Apply(r.doc)
}

type writer struct {
	*Response
	edits rawjson.Edits
}

// at returns a scanner at an offset of the document.
func (w *writer) at(offset int) *rawjson.Scanner { return new(rawjson.ScanFrom(w.doc, offset)) }

func (w *writer) event(e *Event) {
	switch m := e.mark; {
	case m.copy != nil && e.edit != rawjson.Span{}:
		w.edits.Remove(e.edit)
	case m.copy != nil && (m.bare || e.unsigned == rawjson.Span{} || !w.thinUnsigned(w.at(e.unsigned.Start))):
		w.edits.Replace(e.span, m.copy)
	case m.copy != nil:
		// What stays of unsigned stays in place, where the events in it are edited.
		head := slices.Concat(m.copy[:len(m.copy)-1], []byte(`,"unsigned":`))
		w.edits.Replace(rawjson.Span{Start: e.span.Start, End: e.unsigned.Start}, head)
		w.edits.Replace(rawjson.Span{Start: e.unsigned.End, End: e.span.End}, []byte("}"))
	case e.sealed: // which can be marked only for a prev_content in its unsigned
		w.contents(w.at(e.unsigned.Start), m, false)
	default:
		w.contents(w.at(e.span.Start), m, true)
	}
}

// thinUnsigned removes what may hold the sender's words, and reports whether
// anything is left.
func (w *writer) thinUnsigned(s *rawjson.Scanner) (left bool) {
	for m := s.Object(); m.Next(s); {
		var keep bool
		switch c := s.Peek(); string(m.Key) {
		case "age":
			keep = c == '-' || c-'0' < 10
		case "membership", "transaction_id", "replaces_state":
			keep = c == '"'
		case "redacted_because":
			keep = c == '{'
		case "m.relations":
			for relation := s.Object(); relation.Next(s); {
				if string(relation.Key) == "m.thread" {
					keep = true
				} else {
					w.edits.Remove(relation.Item(s))
				}
			}
		}
		if left = left || keep; !keep {
			w.edits.Remove(m.Item(s))
		}
	}
	return left
}

// contents changes each copy of an event's content and prev_content, whichever a
// client would take.
func (w *writer) contents(s *rawjson.Scanner, mark *mark, top bool) {
	for m := s.Object(); m.Next(s); {
		start := s.Pos()
		switch key := string(m.Key); {
		case key == "unsigned" && top:
			w.contents(s, mark, false)
		case key == "content" && top && mark.content != nil:
			w.edits.Replace(rawjson.Span{Start: start, End: m.Item(s).End}, mark.content)
		case key == "prev_content" && mark.previous != nil:
			w.edits.Replace(rawjson.Span{Start: start, End: m.Item(s).End}, mark.previous)
		case key == "prev_content" && mark.changePrevious:
			w.edits.Remove(m.Item(s))
		}
	}
}

func (w *writer) sections() {
	var hits map[string]bool // the event IDs of those that go
	for i := range w.Sections {
		switch section := &w.Sections[i]; {
		case section.Hidden || w.goesWithItsEvent(section):
			w.edits.Remove(section.item)
			if section.hit {
				if hits == nil {
					hits = map[string]bool{}
				}
				hits[w.value(section.hitID).Text()] = true
			}
		case section.Only != nil:
			w.thinRoom(section)
		}
	}
	if hits != nil {
		w.summarise(hits)
	}
}

// goesWithItsEvent reports whether a notification or a search hit is removed. A hit
// goes with any copy, because the match alone tells what the event said.
func (w *writer) goesWithItsEvent(section *Section) bool {
	if section.event == 0 {
		return false
	}
	m := w.Events[section.event-1].mark
	return m != nil && (m.withheld || section.hit && m.copy != nil)
}

func (w *writer) thinRoom(room *Section) {
	s := w.at(room.value)
	thin := func() {
		for events := s.Array(); events.Next(s); {
			if e := s.Skip(); e.Get("type").Text() != room.Only.Type || e.Get("state_key").Text() != room.Only.Key {
				w.edits.Remove(events.Item(s))
			}
		}
	}
	for m := s.Object(); m.Next(s); {
		switch string(m.Key) {
		case "timeline", "timeline_events", "required_state", "state", "state_after", "org.matrix.msc4222.state_after", "account_data":
			if w.Shape == Sliding {
				thin()
			} else {
				s.Descend(thin, "events")
			}
		}
	}
}

// summarise changes the total, the highlights and the groups of a search so as
// not to tell of the hits that went.
func (w *writer) summarise(hits map[string]bool) {
	for _, f := range w.summary {
		switch f.key {
		case "count":
			n, _ := strconv.Atoi(string(w.value(f.value)))
			w.edits.Replace(f.value, []byte(strconv.Itoa(max(n, len(hits))-len(hits))))
		case "highlights":
			w.edits.Replace(f.value, []byte("[]"))
		case "groups":
			s := w.at(f.value.Start)
			for groupings := s.Object(); groupings.Next(s); {
				w.groups(s, hits)
			}
		}
	}
}

func (w *writer) groups(s *rawjson.Scanner, hits map[string]bool) {
	for group := s.Object(); group.Next(s); {
		var kept, dropped int
		s.Descend(func() {
			for ids := s.Array(); ids.Next(s); {
				if hits[s.Skip().Text()] {
					dropped++
					w.edits.Remove(ids.Item(s))
				} else {
					kept++
				}
			}
		}, "results")
		if kept == 0 && dropped > 0 {
			w.edits.Remove(group.Item(s))
		}
	}
}
