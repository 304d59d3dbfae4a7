// Package set has sets and multisets.
package set

// Of is a set.
type Of[T comparable] map[T]struct{}

// Add puts an item in the set.
func (s Of[T]) Add(item T) { s[item] = struct{}{} }

// Has reports whether an item is in the set.
func (s Of[T]) Has(item T) bool {
	_, ok := s[item]
	return ok
}

// Take returns the items and leaves the set empty. Unlike clear, it does not
// make later walks of the set as slow as when it was largest.
func (s *Of[T]) Take() Of[T] {
	if len(*s) == 0 {
		return nil
	}
	items := *s
	*s = Of[T]{}
	return items
}

// Counts is a multiset.
type Counts[T comparable] map[T]int

// Add changes the count of an item, and reports whether the item came or went.
func (c Counts[T]) Add(item T, n int) bool {
	before := c[item]
	if before+n == 0 {
		delete(c, item)
	} else {
		c[item] = before + n
	}
	return (before == 0) != (before+n == 0)
}
