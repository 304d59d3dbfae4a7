package metrics

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"testing"
	"time"

	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/internal/logging"
	"github.com/pccd/pccd/internal/txn"
)

func TestSpellingsOfAnAddress(t *testing.T) {
	for text, want := range map[string]string{
		":9189": "[::]:9189", "0.0.0.0:9189": "[::]:9189", "[0::0]:09189": "[::]:9189",
		"LocalHost:9189": "127.0.0.1:9189", "[127.0.0.1]:0": "127.0.0.1:0", "[fe80::1%eth0]:9189": "[fe80::1%eth0]:9189",
	} {
		if got, err := parseListen(text); err != nil || got.String() != want {
			t.Errorf("%s is %v (%v), want %s", text, got, err, want)
		}
	}
}

func TestAnOpenConnectionEndsWithItsAddress(t *testing.T) {
	log := logging.New(io.Discard)
	defer log.Close()
	server := New(Source{Log: log})
	defer server.Close()
	move := func(address string) {
		t.Helper()
		if err := txn.Apply(server.Prepare(config.Metrics{Listen: address})); err != nil {
			t.Fatal(err)
		}
	}
	for _, next := range []string{"127.0.0.2:0", ""} {
		move("127.0.0.1:0")
		conn, err := net.Dial("tcp", server.Address())
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		ask := func() error {
			_ = conn.SetDeadline(time.Now().Add(30 * time.Second))
			fmt.Fprint(conn, "HEAD /healthz HTTP/1.1\r\nHost: pccd\r\n\r\n")
			response, err := http.ReadResponse(bufio.NewReader(conn), &http.Request{Method: http.MethodHead})
			if err != nil {
				return err
			}
			return response.Body.Close()
		}
		for _, same := range []string{"localhost:0", server.Address()} {
			move(same)
			if err := ask(); err != nil {
				t.Errorf("after a move to %s: %v", same, err)
			}
		}
		move(next)
		if ask() == nil {
			t.Errorf("the old address answers after a move to %q", next)
		}
	}
	if address := server.Address(); address != "" {
		t.Errorf("off, the address is %s", address)
	}
}
