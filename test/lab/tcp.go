package lab

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"time"
)

// Transfer is the outcome of [Lab.BulkTCP].
type Transfer struct {
	Bytes int64
	Took  time.Duration
	// Source is the sender's address as the tail saw it.
	Source netip.Addr
}

func (t Transfer) String() string {
	return fmt.Sprintf("%d MiB at %.0f Mbit/s", t.Bytes>>20, float64(t.Bytes)*8/1e6/t.Took.Seconds())
}

// pattern has a prime length, so that data out of place does not match.
var pattern = func() []byte {
	block := make([]byte, 262139)
	for i := range block {
		block[i] = byte(i*i>>7 + i)
	}
	return block
}()

// BulkTCP sends at least size bytes from a node to an address of the tail,
// which checks every one. It fails if that takes longer than [Patience].
func (l *Lab) BulkTCP(from *Node, destination netip.Addr, size int64) Transfer {
	l.t.Helper()
	transfer, err := l.TryBulkTCP(from, destination, size)
	must(l.t, err)
	return transfer
}

// TryBulkTCP is [Lab.BulkTCP] for a transfer that may fail.
func (l *Lab) TryBulkTCP(from *Node, destination netip.Addr, size int64) (Transfer, error) {
	l.t.Helper()
	listener := l.Tail.Listen(":0").(*net.TCPListener)
	defer listener.Close()
	start := time.Now()
	deadline := start.Add(chosenPatience())
	blocks := size/int64(len(pattern)) + 1

	sent := make(chan error, 1)
	go func() {
		port := listener.Addr().(*net.TCPAddr).AddrPort().Port()
		sent <- sendBlocks(from, netip.AddrPortFrom(destination, port), blocks, deadline)
	}()
	transfer, err := receiveBlocks(listener, blocks, deadline)
	err = errors.Join(err, <-sent)
	if err != nil {
		return transfer, fmt.Errorf("TCP to %v delivered %d of %d bytes: %w", destination, transfer.Bytes, size, err)
	}
	transfer.Took = time.Since(start)
	return transfer, nil
}

func sendBlocks(from *Node, to netip.AddrPort, blocks int64, deadline time.Time) error {
	ctx, cancel := context.WithDeadline(context.Background(), deadline)
	defer cancel()
	conn, err := from.Dial(ctx, "tcp", to.String())
	if err != nil {
		return err
	}
	defer conn.Close()
	for err = conn.SetDeadline(deadline); err == nil && blocks > 0; blocks-- {
		_, err = conn.Write(pattern)
	}
	return err
}

func receiveBlocks(listener *net.TCPListener, blocks int64, deadline time.Time) (received Transfer, err error) {
	if err := listener.SetDeadline(deadline); err != nil {
		return received, err
	}
	conn, err := listener.Accept()
	if err != nil {
		return received, err
	}
	defer conn.Close()
	received.Source = conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap()
	block := make([]byte, len(pattern))
	for err = conn.SetDeadline(deadline); err == nil && blocks > 0; blocks-- {
		var n int
		n, err = io.ReadFull(conn, block)
		received.Bytes += int64(n)
		if err == nil && !bytes.Equal(block, pattern) {
			err = errors.New("the data is corrupt")
		}
	}
	return received, err
}
