// Package seq builds slices, and converts between them and listings that can fail.
package seq

import "iter"

// Load yields what load returns, or its error. It calls load when the
// iteration starts.
func Load[T any](load func() ([]T, error)) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		items, err := load()
		if err != nil {
			var none T
			yield(none, err)
			return
		}
		for _, item := range items {
			if !yield(item, nil) {
				return
			}
		}
	}
}

// Push is append that doubles a long list too, and so copies less.
func Push[T any](list []T, item T) []T {
	if len(list) == cap(list) {
		list = append(make([]T, 0, max(2*len(list), 4)), list...)
	}
	return append(list, item)
}

// Collect reads a listing to its end or its first error.
func Collect[T any](listing iter.Seq2[T, error]) ([]T, error) {
	var items []T
	for item, err := range listing {
		if err != nil {
			return nil, err
		}
		items = append(items, item)
	}
	return items, nil
}
