// Package scale measures how lethe's cost grows with the amount of work, on each
// store. A benchmark takes both sizes in turn and reports their ratio:
//
//	go test -run '^$' -bench . -benchtime 1x ./scale
//
// The databases do not wait for the disk, which would add the same to every
// batch and so flatter the ratios.
package scale
