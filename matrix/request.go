package matrix

import "github.com/lethe/lethe/internal/need"

// A Caller is whoever a request's access token stands for. The zero Caller
// means that the request carried no token.
type Caller struct {
	User       UserID
	Device     string
	AppService string // the application service's ID, if one is calling
	Guest      bool
	Admin      bool // a server administrator
}

// Limits bound what a client may send. A field that is not positive takes its
// default. The limits never apply to stored events.
type Limits struct {
	AccountData int // bytes in an account data body; default 4 MiB
	Body        int // bytes in any other body; default 64 KiB
	Depth       int // levels of nesting in a body; default 512
	RelTypes    int // distinct relation types in a redaction; default 64
}

// WithDefaults returns l with every field filled in.
func (l Limits) WithDefaults() Limits {
	return Limits{
		AccountData: need.Positive(l.AccountData, 4<<20),
		Body:        need.Positive(l.Body, 64<<10),
		Depth:       need.Positive(l.Depth, 512),
		RelTypes:    need.Positive(l.RelTypes, 64),
	}
}

// Names chooses which spellings of a proposal's identifier are written; both
// are always read. Combine the two with |. Zero asks for the default, which each
// field or function that takes a Names documents.
type Names uint8

// The spellings.
const (
	Stable Names = 1 << iota
	Unstable
)
