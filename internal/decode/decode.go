// Package decode prints captured PCEP and BGP SR Policy messages as trees.
//
// It reads capture files itself: linking gopacket for that would add about
// 3 MiB of resident memory to the daemon, which shares the binary.
package decode

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"slices"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// sniffLen reaches the high byte of a PCEP message's first object length, which text would not have.
const sniffLen = 8

// Options narrow what is printed.
type Options struct {
	// Port, if not 0, leaves out TCP connections that have it at neither end.
	Port uint16
	// Keepalives prints a capture's keepalives too.
	Keepalives bool
}

// Run prints the messages in a pcap or pcapng capture, in hex text or in raw
// bytes, any of which may be gzipped. It prints as it reads, so in may be a live
// capture. A faulty message is printed with its fault; an error means that the
// input could not be read to its end, or held no message.
func Run(out io.Writer, in io.Reader, options Options) error {
	r := bufio.NewReader(in)
	head, err := r.Peek(sniffLen)
	if bytes.HasPrefix(head, []byte{0x1f, 0x8b}) {
		unzipped, zipErr := gzip.NewReader(r)
		if zipErr != nil {
			return fmt.Errorf("gzip: %w", zipErr)
		}
		r = bufio.NewReader(unzipped)
		head, err = r.Peek(sniffLen)
	}
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	p := &printer{out: out, keepalives: options.Keepalives}
	switch {
	case isPcap(head):
		err = decodeCapture(p, options.Port, func(each func(packet) error) error { return readPcap(r, each) })
	case isPcapng(head):
		err = decodeCapture(p, options.Port, func(each func(packet) error) error { return readPcapng(r, each) })
	default:
		p.keepalives = true
		err = decodeBytes(p, r, isRaw(head))
	}
	return errors.Join(err, p.err)
}

func decodeCapture(p *printer, port uint16, read func(each func(packet) error) error) error {
	connections := newReassembler(p)
	var packets, segments int
	var linkErr error
	err := read(func(pkt packet) error {
		packets++
		s, ok, err := pkt.tcpSegment()
		if err != nil {
			linkErr = err
		}
		if ok && (port == 0 || s.from.Port() == port || s.to.Port() == port) {
			segments++
			connections.add(s)
		}
		return p.err
	})
	connections.finish()
	switch {
	case err != nil:
		return fmt.Errorf("after packet %d: %w", packets, err)
	case p.messages == 0 && linkErr != nil:
		return linkErr
	case p.messages == 0:
		return fmt.Errorf("no PCEP or BGP message in %d packets, %d of them TCP segments that were examined", packets, segments)
	case p.hidden > 0:
		p.write(fmt.Sprintf("keepalives left out: %d\n", p.hidden))
	}
	return nil
}

// maxBytesInput bounds hex and raw input, which is read whole.
const maxBytesInput = 64 << 20

func decodeBytes(p *printer, r io.Reader, raw bool) error {
	if !raw {
		r = transform.NewReader(r, unicode.BOMOverride(transform.Nop))
	}
	b, err := io.ReadAll(io.LimitReader(r, maxBytesInput+1))
	if err != nil {
		return err
	}
	if len(b) > maxBytesInput {
		return fmt.Errorf("the input is not a capture, and is over the limit of %d MiB for hex", maxBytesInput>>20)
	}
	if !raw {
		b, err = parseHex(string(b))
		if err != nil {
			return err
		}
	}
	if len(b) == 0 {
		return errors.New("the input is empty")
	}
	for offset := 0; offset < len(b); {
		rest, proto := b[offset:], pcepProtocol
		if rest[0] == 0xff {
			proto = bgpProtocol
		}
		n, err := proto.length(rest)
		switch {
		case err != nil:
			return fmt.Errorf("byte %d starts neither a PCEP nor a BGP message: %w", offset, err)
		case n > len(rest):
			return fmt.Errorf("the %s message at byte %d is cut short: %d bytes of at least %d", proto.name, offset, len(rest), n)
		}
		p.message("", proto, rest[:n])
		offset += n
	}
	return nil
}

// isRaw tells a message's bytes from text, which has no such control characters.
func isRaw(head []byte) bool {
	return bytes.HasPrefix(head, []byte{0xff, 0xff}) ||
		bytes.HasPrefix(head, []byte{pcepFirstByte}) && slices.Min(head) < '\t'
}

// printer keeps the first write error, so that a closed pipe ends the run.
type printer struct {
	out              io.Writer
	keepalives       bool
	messages, hidden int
	err              error
}

func (p *printer) write(text string) {
	if p.err == nil {
		_, p.err = io.WriteString(p.out, text)
	}
}

func (p *printer) message(prefix string, proto *protocol, raw []byte) {
	p.messages++
	if !p.keepalives && proto.isKeepalive(raw) {
		p.hidden++
		return
	}
	p.write(prefix + proto.describe(raw) + "\n")
}
