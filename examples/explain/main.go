// Explain applies lethe's rules to a file of real events, with no server.
//
// Usage:
//
//	explain members FILE
//	explain redact -event ID -as USER [-with TYPE,TYPE] [-descendants N] [-room-version V] FILE
//	explain strip [-room-version V] FILE
//
// Members prints EVENT_ID, KIND, USER and SENDER for each member event, oldest
// first within a room. The previous membership comes from unsigned.prev_content, else from
// earlier in the file.
//
// Redact prints "EVENT_ID redact" or "EVENT_ID skip REASON" for the target and
// then for each event that relates to it, by the room's latest state in the
// file. The type * stands for any. With -descendants, the relations of each
// event that goes follow, of every type, for N more generations.
//
// Strip prints each event's redacted form, one JSON object a line, in the order
// of the file.
//
// FILE, or - for standard input, holds JSON values one after another: events,
// arrays of events, Element's room exports, application service transactions, or
// responses of /messages (in either direction), /sync, /context, /state or
// /relations. It may be UTF-8, UTF-16 or UTF-32. The room version is that of the
// room's create event, unless -room-version gives it.
//
// Fields are separated by tabs. A missing one is -, and one that holds a control
// character is quoted as in Go. Whatever had to be assumed is said on standard
// error. The exit status is 1 if the file gives no answer, and 2 for bad usage.
package main

import (
	"bufio"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"

	"github.com/lethe/lethe/matrix"
)

const usage = `usage:
  explain members FILE
  explain redact -event ID -as USER [-with TYPE,TYPE] [-descendants N] [-room-version V] FILE
  explain strip [-room-version V] FILE

members  prints EVENT_ID, KIND, USER and SENDER for each member event
redact   prints what redacting an event and its relations would do (* is any type);
         -descendants follows the relations of those, for N generations
strip    prints each event's redacted form

FILE (- for standard input) holds events one after another, an array of them, an
Element room export, an application service transaction, or a response of /messages,
/sync, /context, /state or /relations.
`

func main() { os.Exit(run(os.Args[1:], os.Stdin, os.Stdout, os.Stderr)) }

func run(args []string, stdin io.Reader, stdout, stderr io.Writer) (status int) {
	opts, err := parseArgs(args)
	switch {
	case errors.Is(err, flag.ErrHelp):
		fmt.Fprint(stdout, usage)
		return 0
	case err != nil:
		fmt.Fprintf(stderr, "explain: %v\n\n%s", err, usage)
		return 2
	}
	if err := explain(opts, stdin, report{bufio.NewWriter(stdout), stderr}); err != nil {
		fmt.Fprintf(stderr, "explain: %v\n", err)
		return 1
	}
	return 0
}

func explain(opts options, stdin io.Reader, r report) error {
	var data []byte
	var err error
	if opts.file == "-" {
		opts.file = "standard input"
		data, err = io.ReadAll(stdin)
	} else {
		data, err = os.ReadFile(opts.file)
	}
	if err != nil {
		return err
	}
	batches, err := readBatches(data)
	if err != nil {
		return fmt.Errorf("%s: %w", opts.file, err)
	}
	if err := opts.command(newArchive(batches, r), opts, r); err != nil {
		return err
	}
	return r.out.Flush()
}

type options struct {
	command  func(archive, options, report) error
	file     string
	version  matrix.RoomVersion // zero unless given
	target   matrix.EventID
	user     matrix.UserID
	relTypes []string

	descendants int
}

func parseArgs(args []string) (opts options, err error) {
	if len(args) == 0 {
		return opts, errors.New("no command")
	}
	flags := flag.NewFlagSet(args[0], flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	switch args[0] {
	case "members":
		opts.command = members
	case "redact":
		opts.command = redact
		flags.Func("room-version", "", opts.setVersion)
		flags.Func("event", "", func(id string) error { opts.target = matrix.EventID(id); return opts.target.Validate() })
		flags.Func("as", "", func(id string) error { opts.user = matrix.UserID(id); return opts.user.Validate() })
		flags.Func("with", "", opts.addTypes)
		flags.Func("descendants", "", opts.setDescendants)
	case "strip":
		opts.command = strip
		flags.Func("room-version", "", opts.setVersion)
	case "help", "-h", "-help", "--help":
		return opts, flag.ErrHelp
	default:
		return opts, fmt.Errorf("unknown command %q", args[0])
	}

	// Parse stops at the first argument that is no flag, and more may follow it.
	var files []string
	for rest := args[1:]; len(rest) > 0; {
		if err := flags.Parse(rest); err != nil {
			return opts, err
		}
		if rest = flags.Args(); len(rest) > 0 {
			files, rest = append(files, rest[0]), rest[1:]
		}
	}
	switch {
	case len(files) != 1:
		return opts, fmt.Errorf("%s takes one FILE, not %d", args[0], len(files))
	case args[0] == "redact" && (opts.target == "" || opts.user == ""):
		return opts, errors.New("redact needs -event and -as")
	}
	opts.file = files[0]
	return opts, nil
}

func (o *options) setVersion(id string) (err error) {
	o.version, err = matrix.LookupRoomVersion(id)
	return err
}

// maxDescendants is the most that redaction.Config.Descendants takes.
const maxDescendants = 8

func (o *options) setDescendants(text string) (err error) {
	if o.descendants, err = strconv.Atoi(text); err != nil || o.descendants < 0 || o.descendants > maxDescendants {
		return fmt.Errorf("it must be a whole number from 0 to %d", maxDescendants)
	}
	return nil
}

func (o *options) addTypes(list string) error {
	for relType := range strings.SplitSeq(list, ",") {
		if relType = strings.TrimSpace(relType); relType != "" {
			o.relTypes = append(o.relTypes, relType)
		}
	}
	return nil
}
