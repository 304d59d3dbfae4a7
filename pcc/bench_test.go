package pcc

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"net"
	"runtime"
	"testing"

	"github.com/pccd/pccd/policy"
)

// BenchmarkInitiate creates policies of four lists of three SIDs over a socket,
// through the RIB and a store in memory. An operation is one policy.
func BenchmarkInitiate(b *testing.B) {
	var paths string
	for id := 1; id <= 4; id++ {
		paths += attrib(0, id, weight(id)) + ero(sids(sidA, sidB, sidC))
	}
	for _, n := range []int{10_000, 100_000} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			var requests []byte
			for i := 1; i <= n; i++ {
				requests = append(requests, unhex(srv6LSP(i, fmt.Sprint("lsp", i), i).create(i, paths))...)
			}
			var before, after runtime.MemStats
			for b.Loop() {
				b.StopTimer()
				r, conn, answers := connectOverTCP(b, n)
				runtime.GC()
				runtime.ReadMemStats(&before)
				b.StartTimer()
				go func() { _, _ = conn.Write(requests) }() // a failure shows as missing answers
				awaitReports(b, answers, n)
				b.StopTimer()
				r.do(func() { r.store.durable, r.network.installed = nil, nil })
				runtime.GC()
				runtime.ReadMemStats(&after)
				r.stop()
				conn.Close()
				b.StartTimer()
			}
			runtime.KeepAlive(requests)
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*n), "ns/op")
			b.ReportMetric(float64(after.Mallocs-before.Mallocs)/float64(n), "allocs/policy")
			b.ReportMetric(float64(after.TotalAlloc-before.TotalAlloc)/float64(n), "allocated-B/policy")
			b.ReportMetric(float64(after.HeapAlloc-before.HeapAlloc)/float64(n), "kept-B/policy")
		})
	}
}

func connectOverTCP(b *testing.B, policies int) (*rig, net.Conn, *bufio.Reader) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		b.Fatal(err)
	}
	defer listener.Close()
	r := newRig(b, func(r *rig) {
		r.sockets, r.options.Limits = true, policy.Limits{Policies: policies}
		r.config.PCEs[0].Address = listener.Addr().(*net.TCPAddr).AddrPort()
	})
	conn, err := listener.Accept()
	if err == nil {
		_, err = conn.Write(unhex(fullOpen + keepalive))
	}
	if err != nil {
		b.Fatal(err)
	}
	answers := bufio.NewReaderSize(conn, 1<<16)
	awaitReports(b, answers, 1)
	return r, conn, answers
}

func awaitReports(b *testing.B, answers *bufio.Reader, n int) {
	for n > 0 {
		header, err := answers.Peek(4)
		if err != nil || header[1] == 6 {
			b.Fatalf("got %x, %v in place of a report", header, err)
		}
		if header[1] == 10 {
			n--
		}
		_, _ = answers.Discard(int(binary.BigEndian.Uint16(header[2:]))) // the next Peek fails too
	}
}
