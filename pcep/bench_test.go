package pcep_test

import (
	"bytes"
	"io"
	"testing"

	"github.com/pccd/pccd/pcep"
)

func BenchmarkReadInitiate(b *testing.B) {
	message := capture(b, "multipath_pcinitiate_weighted")
	burst := bytes.Repeat(message, 1000)
	stream := bytes.NewReader(burst)
	r := pcep.NewReader(stream)
	b.SetBytes(int64(len(message)))
	b.ReportAllocs()
	for b.Loop() {
		if stream.Len() == 0 {
			_, _ = stream.Seek(0, io.SeekStart)
		}
		m, err := r.Read()
		if err != nil || m.Entries()[0].Err != nil {
			b.Fatal(err)
		}
	}
}

func BenchmarkAppendInitiate(b *testing.B) {
	buf := capture(b, "multipath_pcinitiate_weighted")
	m := parse(b, buf)
	b.SetBytes(int64(len(buf)))
	b.ReportAllocs()
	for b.Loop() {
		if _, err := m.AppendBinary(buf[:0]); err != nil {
			b.Fatal(err)
		}
	}
}
