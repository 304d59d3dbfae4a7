// Package promises holds the working tree to what each release offered. The
// same code surveys both, and whatever it finds in a release it must find in
// the working tree. See docs/compatibility.md.
//
// It is a module of its own, to keep its libraries out of pccd's.
package promises
