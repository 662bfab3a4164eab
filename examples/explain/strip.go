package main

import (
	"fmt"

	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction"
)

func strip(a archive, opts options, r report) error {
	// Every version is found first, so that a failure leaves no partial output.
	versions := map[matrix.RoomID]matrix.RoomVersion{}
	for _, e := range a.listed {
		if _, ok := versions[e.Room]; ok {
			continue
		}
		version, err := a.version(e.Room, opts.version)
		if err != nil {
			return err
		}
		if version.ID == "" {
			return fmt.Errorf("no create event gives the version of the room of event %s; give it with -room-version", field(string(e.ID)))
		}
		versions[e.Room] = version
	}
	for _, e := range a.listed {
		stripped, err := redaction.Strip(versions[e.Room], e.raw)
		if err != nil {
			return err
		}
		r.json(stripped)
	}
	return nil
}
