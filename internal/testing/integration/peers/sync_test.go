package peers

import (
	"bytes"
	"encoding/json"
	"fmt"
	"reflect"
	"runtime"
	"slices"
	"testing"
	"unsafe"

	"github.com/tidwall/gjson"

	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction/erasure"
	"github.com/lethe/lethe/syncdelta"
)

const megabyte = 1_000_000

func filterSync(response []byte) ([]byte, error) {
	return syncdelta.Filter(response, syncdelta.Request{
		Initial:   true,
		User:      "@gardener0:example.org",
		Forgotten: func([]matrix.RoomID) ([]matrix.RoomID, error) { return nil, nil },
	})
}

// recodeSync drops tombstones the usual way: decode, change, encode.
func recodeSync(response []byte) ([]byte, error) {
	var t tree
	if err := json.Unmarshal(response, &t); err != nil {
		return nil, err
	}
	drop := func(parent tree) {
		section := child(parent, "account_data")
		if events, ok := section["events"].([]any); ok {
			section["events"] = slices.DeleteFunc(events, func(e any) bool { return len(child(e.(tree), "content")) == 0 })
		}
	}
	drop(t)
	joined := child(child(t, "rooms"), "join")
	for id := range joined {
		drop(child(joined, id))
	}
	return json.Marshal(t)
}

// walkSync counts tombstones with nested ForEach calls, which pass over the bytes
// once for each level. It validates nothing and changes nothing, so no filter
// built on them can be faster.
func walkSync(response []byte) (tombstones int) {
	var walk func(value gjson.Result, path ...string)
	walk = func(value gjson.Result, path ...string) {
		value.ForEach(func(key, value gjson.Result) bool {
			switch {
			case key.Str == "account_data":
				walk(value, "events", "*", "content")
			case len(path) == 0 || path[0] != "*" && path[0] != key.Str:
			case key.Str == "content" && value.Raw == "{}":
				tombstones++
			case key.Str != "content":
				walk(value, path[1:]...)
			}
			return true
		})
	}
	walk(gjson.Parse(unsafe.String(unsafe.SliceData(response), len(response))), "rooms", "*", "*")
	return tombstones
}

func checkSync(tb testing.TB, size int, changed bool) []byte {
	response, want := initialSync(size, changed), initialSync(size, false)
	tombstones := bytes.Count(response, []byte("org.example.draft"))
	ours, err := filterSync(response)
	if err != nil {
		tb.Fatal(err)
	}
	theirs, err := recodeSync(response)
	switch {
	case err != nil:
		tb.Fatal(err)
	case changed != (tombstones > 0) || walkSync(response) != tombstones:
		tb.Fatalf("gjson finds %d of %d tombstones", walkSync(response), tombstones)
	case !bytes.HasPrefix(want, bytes.TrimRight(ours, "}")):
		tb.Fatal("lethe changes more or less than the tombstones")
	case !reflect.DeepEqual(decode(tb, ours), decode(tb, theirs)):
		tb.Fatal("lethe and encoding/json disagree")
	}
	return response
}

func TestPeersFilterSyncAlike(t *testing.T) {
	checkSync(t, megabyte/4, false)
	checkSync(t, megabyte/4, true)
}

func TestTheSyncFilterCopiesOnlyToChange(t *testing.T) {
	for copies, changed := range []bool{false, true} {
		response := initialSync(megabyte, changed)
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		out, err := filterSync(response)
		runtime.ReadMemStats(&after)
		if err != nil || (&out[0] != &response[0]) != changed {
			t.Fatalf("changed = %t: the result is in the wrong memory, %v", changed, err)
		}
		if got, limit := after.TotalAlloc-before.TotalAlloc, copies*len(response)+len(response)/10; got > uint64(limit) {
			t.Errorf("changed = %t: %d bytes allocated, want at most %d", changed, got, limit)
		}
	}
}

func BenchmarkSyncFilter(b *testing.B) {
	for _, size := range []int{1, 10} {
		for i, name := range []string{"unchanged", "changed"} {
			b.Run(fmt.Sprintf("%dMB/%s", size, name), func(b *testing.B) {
				response := checkSync(b, size*megabyte, i == 1)
				overResponse(b, "lethe", response, filterSync)
				overResponse(b, "encoding-json", response, recodeSync)
				overResponse(b, "gjson-walk", response, func(response []byte) ([]byte, error) {
					walkSync(response)
					return response, nil
				})
			})
		}
	}
}

// BenchmarkErasureFilter is what a host with its own handlers adds to a sync, in
// the usual case that nobody in it is erased.
func BenchmarkErasureFilter(b *testing.B) {
	l := everything(b)
	for _, size := range []int{1, 10} {
		b.Run(fmt.Sprintf("%dMB", size), func(b *testing.B) {
			response := initialSync(size*megabyte, false)
			filter := func(response []byte) ([]byte, error) {
				return l.Erasure.Filter(b.Context(), erasure.Viewer{User: "@gardener0:example.org"}, "", response)
			}
			if out, err := filter(response); err != nil || &out[0] != &response[0] {
				b.Fatalf("the response was copied, %v", err)
			}
			overResponse(b, "lethe", response, filter)
			overResponse(b, "encoding-json", response, recodeSync)
		})
	}
}

func overResponse(b *testing.B, name string, response []byte, job func([]byte) ([]byte, error)) {
	b.Run(name, func(b *testing.B) {
		b.SetBytes(int64(len(response)))
		b.ReportAllocs()
		for b.Loop() {
			if _, err := job(response); err != nil {
				b.Fatal(err)
			}
		}
	})
}
