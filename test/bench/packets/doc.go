// Package packets measures what pccd costs a packet, each figure beside its
// baseline, and prints a Markdown table. docs/performance.md gives the method.
//
//	go test ./test/bench/packets -run '^$' -bench . -benchtime 1x
package packets
