package matrix_test

import (
	"fmt"
	"log"

	"github.com/lethe/lethe/matrix"
)

func Example() {
	e, err := matrix.ParseEvent([]byte(`{
		"type": "m.reaction", "sender": "@bob:example.org",
		"content": {"m.relates_to": {"rel_type": "m.annotation", "event_id": "$a", "key": "+1"}}
	}`))
	if err != nil {
		log.Fatal(err)
	}
	relation, ok := e.Relation()
	fmt.Println(e.Sender.Server(), relation.Type, relation.Parent, ok)
	// Output: example.org m.annotation $a true
}

func ExampleLookupRoomVersion() {
	// A host describes a version of its own by the nearest known one.
	version, err := matrix.LookupRoomVersion("11")
	if err != nil {
		log.Fatal(err)
	}
	version.ID, version.CreatorsOutrank = "org.example.experiment", true
	fmt.Println(version.Validate(), version.RedactsInContent)
	// Output: <nil> true
}
