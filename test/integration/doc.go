// Package integration holds the end-to-end tests. They run the real pccd in the
// namespace lab and check it by the packets on the transit links; docs/lab.md
// says how to run them.
package integration
