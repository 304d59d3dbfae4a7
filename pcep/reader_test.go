package pcep_test

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/pccd/pccd/pcep"
)

func readAll(r *pcep.Reader) (messages []pcep.Message, err error) {
	for {
		m, err := r.Read()
		if err != nil {
			return messages, err
		}
		messages = append(messages, m)
	}
}

func TestAStreamMaySplitAtAnyByte(t *testing.T) {
	first, second := capture(t, "multipath_pcupd_opposite"), capture(t, "pathd-10.3_01_open")
	stream := slices.Concat(first, unhex(t, "20020004"), second)
	want := []pcep.Message{parse(t, first), {Type: pcep.MsgKeepalive}, parse(t, second)}
	readers := []io.Reader{iotest.OneByteReader(bytes.NewReader(stream)), iotest.DataErrReader(bytes.NewReader(stream))}
	for i := range stream {
		readers = append(readers, io.MultiReader(bytes.NewReader(stream[:i]), bytes.NewReader(stream[i:])))
	}
	for _, r := range readers {
		got, err := readAll(pcep.NewReader(r))
		equal(t, want, got)
		equal(t, true, errors.Is(err, io.EOF))
	}
}

// The stream is many times the buffer, so a message that kept a reference to it would change.
func TestThousandsOfMessagesInOneRead(t *testing.T) {
	small := capture(t, "polad-1.3.0_pcinitiate_srv6")
	longest := encode(t, pcep.Message{Type: 99, Payload: []byte(strings.Repeat("x", pcep.MaxMessageLen-4))})
	stream := slices.Concat(bytes.Repeat(small, 2000), longest, bytes.Repeat(small, 2000))
	messages, _ := readAll(pcep.NewReader(bytes.NewReader(stream)))
	var again []byte
	for _, m := range messages {
		again = append(again, encode(t, m)...)
	}
	if !bytes.Equal(stream, again) {
		t.Errorf("the %d messages read are not the stream", len(messages))
	}
}

func TestAStreamThatEndsInsideAMessage(t *testing.T) {
	b := capture(t, "pathd-10.3_01_open")
	for i := 1; i < len(b); i++ {
		if _, err := pcep.NewReader(bytes.NewReader(b[:i])).Read(); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("after %d bytes: got %v", i, err)
		}
	}
}

func TestATimeoutLosesNothing(t *testing.T) {
	b := capture(t, "pathd-10.3_01_open")
	r := pcep.NewReader(iotest.TimeoutReader(io.MultiReader(bytes.NewReader(b[:9]), bytes.NewReader(b[9:]))))
	if _, err := r.Read(); !errors.Is(err, iotest.ErrTimeout) {
		t.Fatalf("got %v", err)
	}
	if _, err := r.Read(); err != nil {
		t.Fatal(err)
	}
	equal(t, b, r.Raw())
}

func TestReadyMeansReadWillNotWait(t *testing.T) {
	for rest, want := range map[string]bool{"": false, "2002": false, "20070008 0f10": false, "20020004": true, "ffffffff": true} {
		r := pcep.NewReader(bytes.NewReader(unhex(t, "20020004"+rest)))
		if _, err := r.Read(); err != nil {
			t.Fatal(err)
		}
		if r.Ready() != want {
			t.Errorf("with %q buffered: got %v", rest, !want)
		}
	}
}

func TestABadHeaderFailsWithoutWaitingForItsBody(t *testing.T) {
	_, err := pcep.NewReader(io.MultiReader(strings.NewReader("GET "), iotest.ErrReader(io.ErrNoProgress))).Read()
	equal(t, true, errors.Is(err, pcep.ErrFraming))
}
