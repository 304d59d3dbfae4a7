package firewall

import (
	"bytes"
	"encoding/binary"
	"errors"
	"iter"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/rtnl"
)

// attributes is a run of netlink attributes. One that is absent reads as empty or 0.
type attributes []byte

func (a attributes) all() iter.Seq2[uint16, attributes] {
	return func(yield func(uint16, attributes) bool) {
		for kind, value := range rtnl.Attrs(a) {
			if !yield(kind, value) {
				return
			}
		}
	}
}

func (a attributes) get(kind uint16) attributes { return rtnl.FindAttr(a, kind) }

func (a attributes) text(kind uint16) string { return untilZero(a.get(kind)) }

// number reads network order, which nftables uses.
func (a attributes) number(kind uint16) uint32 {
	value := a.get(kind)
	if len(value) < 4 {
		return 0
	}
	return binary.BigEndian.Uint32(value)
}

func untilZero(b []byte) string {
	text, _, _ := bytes.Cut(b, []byte{0})
	return string(text)
}

// ask visits each reply as it comes, so a huge dump is never held whole. A dump
// that overlapped a change is no error: a notification of the change follows.
func ask(protocol, kind, flags int, body []byte, visit func(reply []byte)) error {
	request := nl.NewNetlinkRequest(kind, flags)
	request.AddRawData(body)
	err := request.ExecuteIter(protocol, 0, func(reply []byte) bool {
		visit(reply)
		return true
	})
	if errors.Is(err, nl.ErrDumpInterrupted) {
		return nil
	}
	return err
}

// isAbsent reports whether the kernel was built without what was asked for.
func isAbsent(err error) bool {
	return errors.Is(err, unix.EPROTONOSUPPORT) || errors.Is(err, unix.EINVAL) || errors.Is(err, unix.EOPNOTSUPP)
}
