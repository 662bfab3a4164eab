package redaction

import (
	"slices"
	"strconv"

	"github.com/lethe/lethe/internal/digest"
	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
)

const (
	relReplace    = "m.replace"
	relAnnotation = "m.annotation"
	relThread     = "m.thread"
)

// A Skip is the reason why an event is not redacted. The empty Skip means that
// the event is to be redacted.
type Skip string

// The reasons. More may be added.
const (
	SkipRedacted  Skip = "already-redacted"
	SkipOtherRoom Skip = "other-room"
	SkipUnrelated Skip = "not-related"
	SkipType      Skip = "type-not-requested"
	SkipProtected Skip = "protected-event" // the create event or the server ACL; for a [Sweep], a redaction or a restricted join in room version 8
	SkipState     Skip = "room-state"      // which a [Sweep] leaves, unless it is the sender's profile

	SkipEditSender  Skip = "edit-by-other-sender"
	SkipEditType    Skip = "edit-of-other-type"
	SkipEditState   Skip = "edit-with-state-key"
	SkipEditContent Skip = "edit-without-new-content"
	SkipNoKey       Skip = "annotation-without-key"
	SkipNested      Skip = "parent-is-a-relation" // of a type that cannot have this child
	SkipInvalid     Skip = "invalid-relation"     // by [Config.Valid]

	SkipNotJoined   Skip = "not-joined"
	SkipSendLevel   Skip = "cannot-send-redactions"
	SkipRedactLevel Skip = "cannot-redact-others"
	SkipVeto        Skip = "vetoed" // by [Config.Veto]
)

// passing reports whether the reason is one that may cease to hold.
func (s Skip) passing() bool {
	return s == SkipNotJoined || s == SkipSendLevel || s == SkipRedactLevel || s == SkipVeto
}

// A Parent holds the facts about an event that decide whether a relation to it is
// valid. They are recorded before the event is redacted, because a redaction
// removes the event's own relation.
type Parent struct {
	ID      matrix.EventID
	Sender  matrix.UserID
	Type    string
	IsState bool
	RelType string // of the parent's own relation, if it has one
}

// An Order says that the children of an event are to be redacted. An order
// stands until it is withdrawn. An order without RelTypes covers nothing: the
// service stores such orders to record facts about their Parent.
type Order struct {
	Room      matrix.RoomID
	Parent    Parent
	Requester matrix.UserID
	RelTypes  []string
	Reason    string
	Depth     int // generations to follow below the children
}

// NewOrder returns the order that req asks for, where target is the event as it
// was before its redaction. NewOrder checks no permission: a host with a
// [Service] calls [Service.Prepare] instead.
func NewOrder(req Request, target matrix.Event) Order {
	return Order{
		Room:      req.Room,
		Parent:    parentOf(target),
		Requester: req.Caller.User,
		RelTypes:  distinct(slices.Clone(req.RelTypes)),
		Reason:    req.Reason,
	}
}

func parentOf(e matrix.Event) Parent {
	relation, _ := e.Relation()
	return Parent{ID: e.ID, Sender: e.Sender, Type: e.Type, IsState: e.StateKey != nil, RelType: relation.Type}
}

// Key tells apart the orders on one parent. It is 32 characters of URL-safe
// ASCII, and does not depend on Room or Parent.
func (o Order) Key() string {
	return digest.Of(append([]string{string(o.Requester), o.Reason, strconv.Itoa(o.Depth)}, o.RelTypes...)...)
}

// Check says whether the order covers child: a direct, valid relation of a
// requested type, in the same room. Permission is a separate question.
func (o Order) Check(child matrix.Event) Skip {
	relation, ok := child.Relation()
	switch {
	case child.Room != o.Room:
		return SkipOtherRoom
	case child.Redacted:
		return SkipRedacted
	case !ok || relation.Parent != o.Parent.ID || child.ID == o.Parent.ID:
		return SkipUnrelated
	case !slices.Contains(o.RelTypes, relation.Type) && !slices.Contains(o.RelTypes, AnyType):
		return SkipType
	case protected(child):
		return SkipProtected
	}
	switch relation.Type {
	case relReplace:
		return o.Parent.checkEdit(child)
	case relAnnotation:
		return o.Parent.checkAnnotation(child)
	case relThread:
		// https://spec.matrix.org/latest/client-server-api/#validation-of-mthread-relationships
		if o.Parent.RelType != "" {
			return SkipNested
		}
	}
	return ""
}

// protected reports whether redacting e would damage its room. The state key
// counts, or a sender could shelter a message under one of these types.
func protected(e matrix.Event) bool {
	return (e.Type == matrix.TypeCreate || e.Type == "m.room.server_acl") && e.StateKey != nil && *e.StateKey == ""
}

// https://spec.matrix.org/latest/client-server-api/#validity-of-replacement-events
func (p Parent) checkEdit(edit matrix.Event) Skip {
	switch {
	case edit.Sender != p.Sender:
		return SkipEditSender
	case edit.Type != p.Type:
		return SkipEditType
	case edit.StateKey != nil || p.IsState:
		return SkipEditState
	case p.RelType == relReplace:
		return SkipNested
	case edit.Type != "m.room.encrypted" && !rawjson.Value(edit.Content).Get("m.new_content").IsObject():
		return SkipEditContent
	}
	return ""
}

// https://spec.matrix.org/latest/client-server-api/#event-annotations-and-reactions
func (p Parent) checkAnnotation(annotation matrix.Event) Skip {
	switch {
	case !rawjson.Value(annotation.Content).Get("m.relates_to", "key").IsString():
		return SkipNoKey
	case p.RelType == relAnnotation || p.RelType == relReplace:
		return SkipNested
	}
	return ""
}

// below returns the order that takes the children of one of o's children.
func (o Order) below(child matrix.Event) Order {
	o.Parent, o.RelTypes, o.Depth = parentOf(child), []string{AnyType}, o.Depth-1
	return o
}
