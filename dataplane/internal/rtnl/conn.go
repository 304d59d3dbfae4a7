// Package rtnl speaks rtnetlink in batches. It covers what the netlink library
// does not: nexthop objects, routes that use them, and many requests to one
// system call.
package rtnl

import (
	"errors"
	"fmt"
	"iter"

	"golang.org/x/sys/unix"
)

const (
	// A send holds few enough requests that all their errors fit the socket.
	requestsPerSend = 128
	bytesPerSend    = 64 << 10
	receiveSize     = 64 << 10
	dumpAttempts    = 5
)

// Protocol marks every nexthop, route, rule and neighbor entry that pccd owns.
const Protocol = 165

// Batcher makes requests, as [Conn.Batch] does.
type Batcher interface {
	Batch(requests []Request) []error
}

// Do makes one request.
func Do(conn Batcher, request Request) error { return conn.Batch([]Request{request})[0] }

// IsGone reports whether a deletion failed only because there was nothing to
// delete. EINVAL is the answer for a route whose nexthop has gone.
func IsGone(err error) bool {
	return errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ESRCH) || errors.Is(err, unix.EINVAL)
}

// Delete makes deletions, and returns the first error about an object that stays.
func Delete(conn Batcher, deletions []Request) error {
	for _, err := range conn.Batch(deletions) {
		if err != nil && !IsGone(err) {
			return err
		}
	}
	return nil
}

// Request is one message to the kernel.
type Request struct {
	kind, flags uint16
	body        []byte
}

// Message returns the request as the kernel receives it.
func (r Request) Message() Message { return Message{Type: r.kind, Flags: r.flags, body: r.body} }

// Message is one message from the kernel. Its body is valid until the next is read.
type Message struct {
	Type, Flags uint16
	// Sender is the port of the process that caused a notification, or 0.
	Sender   uint32
	sequence uint32
	body     []byte
}

// Conn makes requests in the network namespace it was dialled in. It is not
// safe for concurrent use.
type Conn struct {
	fd       int
	port     uint32
	sequence uint32
	out, in  []byte
}

func openSocket(receiveBuffer int) (int, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return 0, fmt.Errorf("opening a netlink socket: %w", err)
	}
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, receiveBuffer) != nil {
		err = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, receiveBuffer)
	}
	err = errors.Join(err, unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK}))
	if err != nil {
		unix.Close(fd)
		return 0, fmt.Errorf("binding a netlink socket: %w", err)
	}
	return fd, nil
}

// Dial opens a connection in the calling thread's network namespace.
func Dial() (*Conn, error) {
	fd, err := openSocket(1 << 20)
	if err != nil {
		return nil, err
	}
	name, err := unix.Getsockname(fd)
	err = errors.Join(err,
		unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_CAP_ACK, 1),
		unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_EXT_ACK, 1))
	if err != nil {
		unix.Close(fd)
		return nil, fmt.Errorf("setting up a netlink socket: %w", err)
	}
	return &Conn{fd: fd, port: name.(*unix.SockaddrNetlink).Pid, in: make([]byte, receiveSize)}, nil
}

// Close closes the connection.
func (c *Conn) Close() error { return unix.Close(c.fd) }

// Batch makes the requests in order and returns the outcome of each. One that
// fails does not stop the others.
func (c *Conn) Batch(requests []Request) []error {
	results := make([]error, len(requests))
	for start := 0; start < len(requests); {
		end, first := start, c.sequence+1
		c.out = c.out[:0]
		for ; end < len(requests) && end-start < requestsPerSend && len(c.out) < bytesPerSend; end++ {
			c.queue(requests[end])
		}
		if err := c.exchange(first, results[start:end]); err != nil {
			for i := start; i < end; i++ {
				results[i] = err
			}
		}
		start = end
	}
	return results
}

func (c *Conn) queue(request Request) {
	c.sequence++
	c.out = request.append(c.out, c.sequence, c.port)
}

func (r Request) append(b []byte, sequence, port uint32) []byte {
	b = native.AppendUint32(b, uint32(unix.SizeofNlMsghdr+len(r.body)))
	b = native.AppendUint16(b, r.kind)
	b = native.AppendUint16(b, r.flags|unix.NLM_F_REQUEST)
	b = native.AppendUint32(b, sequence)
	b = native.AppendUint32(b, port)
	return append(b, r.body...)
}

// exchange asks for no acknowledgements: rtnetlink does its work inside the
// write, so when that returns every error is already waiting.
func (c *Conn) exchange(first uint32, results []error) error {
	if _, err := unix.Write(c.fd, c.out); err != nil {
		return fmt.Errorf("writing to netlink: %w", err)
	}
	for {
		n, err := unix.Read(c.fd, c.in)
		if errors.Is(err, unix.EAGAIN) {
			return nil
		}
		if err != nil {
			return fmt.Errorf("reading from netlink: %w", err)
		}
		for m := range messages(c.in[:n]) {
			if i := m.sequence - first; m.Type == unix.NLMSG_ERROR && i < uint32(len(results)) {
				results[i] = m.err()
			}
		}
	}
}

// Kind is a kind of object that can be dumped.
type Kind struct{ request Request }

func kindOf(request uint16, headerSize int, family uint8) Kind {
	body := make([]byte, headerSize)
	body[0] = family
	return Kind{Request{request, unix.NLM_F_DUMP, body}}
}

// The kinds of object.
var (
	Links     = Kind{getLink(0, unix.NLM_F_DUMP)}
	Addresses = kindOf(unix.RTM_GETADDR, unix.SizeofIfAddrmsg, unix.AF_UNSPEC)
	Netconf   = kindOf(unix.RTM_GETNETCONF, sizeofNetconfmsg, unix.AF_UNSPEC)
	Neighbors = kindOf(unix.RTM_GETNEIGH, unix.SizeofNdMsg, unix.AF_UNSPEC)
	Nexthops  = kindOf(unix.RTM_GETNEXTHOP, sizeofNhmsg, unix.AF_UNSPEC)
	Routes    = kindOf(unix.RTM_GETROUTE, unix.SizeofRtMsg, unix.AF_UNSPEC)
	Rules     = kindOf(unix.RTM_GETRULE, unix.SizeofRtMsg, unix.AF_UNSPEC)
)

// Dump visits every object of a kind. If the objects change meanwhile it calls
// reset and begins again, a few times; after that the last reading stands, and
// the notifications of those changes complete it.
func (c *Conn) Dump(kind Kind, reset func(), visit func(Message)) error {
	for range dumpAttempts {
		reset()
		if consistent, err := c.dumpOnce(kind, visit); consistent || err != nil {
			return err
		}
	}
	return nil
}

func (c *Conn) dumpOnce(kind Kind, visit func(Message)) (consistent bool, err error) {
	c.out = c.out[:0]
	c.queue(kind.request)
	if _, err := unix.Write(c.fd, c.out); err != nil {
		return false, fmt.Errorf("writing to netlink: %w", err)
	}
	consistent = true
	for {
		// Each read makes the kernel queue the next part, so none has to wait.
		n, err := unix.Read(c.fd, c.in)
		if err != nil {
			return false, fmt.Errorf("reading from netlink: %w", err)
		}
		for m := range messages(c.in[:n]) {
			if m.sequence != c.sequence {
				continue
			}
			consistent = consistent && m.Flags&unix.NLM_F_DUMP_INTR == 0
			if m.Type == unix.NLMSG_DONE || m.Type == unix.NLMSG_ERROR {
				return consistent, m.err()
			}
			visit(m)
		}
	}
}

func messages(b []byte) iter.Seq[Message] {
	return func(yield func(Message) bool) {
		for len(b) >= unix.SizeofNlMsghdr {
			size := int(native.Uint32(b))
			if size < unix.SizeofNlMsghdr || size > len(b) {
				return
			}
			if !yield(Message{
				Type: native.Uint16(b[4:]), Flags: native.Uint16(b[6:]),
				sequence: native.Uint32(b[8:]), Sender: native.Uint32(b[12:]),
				body: b[unix.SizeofNlMsghdr:size],
			}) {
				return
			}
			b = b[min(align(size), len(b)):]
		}
	}
}

// err returns the errno of an error message, with the kernel's own words.
func (m Message) err() error {
	errno := unix.Errno(-int32(asUint32(m.body)))
	if errno == 0 {
		return nil
	}
	const echoed = 4 + unix.SizeofNlMsghdr
	if m.Type == unix.NLMSG_ERROR && m.Flags&unix.NLM_F_ACK_TLVS != 0 && len(m.body) > echoed {
		if text := FindAttr(m.body[echoed:], unix.NLMSGERR_ATTR_MSG); text != nil {
			return fmt.Errorf("%s: %w", asString(text), errno)
		}
	}
	return errno
}
