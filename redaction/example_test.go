package redaction_test

import (
	"fmt"
	"log"

	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction"
)

// The rules work on values, with no host and no store.
func Example() {
	req, err := redaction.ParseRequest([]byte(`{"with_rel_types":["m.replace"]}`), matrix.Limits{})
	if err != nil {
		log.Fatal(err)
	}
	message := matrix.Event{ID: "$a", Sender: "@alice:example.org", Type: "m.room.message"}
	order := redaction.NewOrder(req, message)

	edit := matrix.Event{
		ID: "$b", Sender: "@alice:example.org", Type: "m.room.message",
		Content: []byte(`{"m.new_content":{},"m.relates_to":{"rel_type":"m.replace","event_id":"$a"}}`),
	}
	fmt.Printf("%q\n", order.Check(edit))
	edit.Sender = "@mallory:example.org"
	fmt.Printf("%q\n", order.Check(edit))
	// Output:
	// ""
	// "edit-by-other-sender"
}

func ExampleStrip() {
	version, err := matrix.LookupRoomVersion("11")
	if err != nil {
		log.Fatal(err)
	}
	stripped, err := redaction.Strip(version, []byte(`{"type":"m.room.member","content":{"membership":"join","displayname":"Alice"}}`))
	fmt.Println(string(stripped), err)
	// Output: {"content":{"membership":"join"},"type":"m.room.member"} <nil>
}
