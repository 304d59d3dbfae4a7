// Package metrics serves Prometheus metrics, health and readiness.
// docs/operations.md lists the series.
package metrics

import (
	"cmp"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/netutil"

	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/internal/control"
	"github.com/pccd/pccd/internal/listen"
	"github.com/pccd/pccd/internal/logging"
	"github.com/pccd/pccd/internal/safetext"
	"github.com/pccd/pccd/internal/status"
	"github.com/pccd/pccd/internal/txn"
)

// The port has no authentication, so what its clients may cost is bounded.
const (
	maxConnections = 32
	maxScrapes     = 2
	requestWait    = 10 * time.Second
	scrapeWait     = time.Minute
	// loopWait is how long the event loop may take to answer and be healthy.
	loopWait = 5 * time.Second
)

// Source is the daemon that is described.
type Source struct {
	Reader  status.Reader
	Ready   <-chan struct{}
	Process func() control.Process
	Log     *logging.Log
}

// Server is the endpoint. It is safe for concurrent use.
type Server struct {
	listener *listen.Listener
	http     http.Server
	settings atomic.Pointer[config.Metrics]
	// connections has the open ones as its keys.
	connections sync.Map
}

// New returns a server without a socket.
func New(source Source) *Server {
	s := &Server{listener: listen.New(listen.Keys{Address: "metrics.listen"}, source.Log)}
	mux := http.NewServeMux()
	mux.Handle("GET /healthz", probe(source.healthy))
	mux.Handle("GET /readyz", probe(source.ready))
	mux.Handle("GET /metrics", s.scrape(source))
	s.http = http.Server{
		Handler: mux, ErrorLog: source.Log.Standard(), ConnState: s.track,
		MaxHeaderBytes: 16 << 10, ReadTimeout: requestWait, WriteTimeout: scrapeWait,
	}
	go func() {
		if err := s.http.Serve(netutil.LimitListener(s.listener, maxConnections)); !errors.Is(err, http.ErrServerClosed) {
			source.Log.WithError(err).Error("metrics are no longer served")
		}
	}()
	return s
}

// Prepare reserves the port. An empty Listen turns the endpoint off.
func (s *Server) Prepare(settings config.Metrics) (txn.Change, error) {
	address, err := parseListen(settings.Listen)
	if err != nil {
		return txn.Change{}, fmt.Errorf("metrics.listen: %w", err)
	}
	listener, err := s.listener.Prepare(listen.Settings{Address: address})
	if err != nil {
		return txn.Change{}, err
	}
	commit := func() {
		s.settings.Store(&settings)
		listener.Commit()
		for conn := range s.connections.Range {
			s.closeIfMoved(conn.(net.Conn))
		}
	}
	return txn.Change{Commit: commit, Abort: listener.Abort}, nil
}

// parseListen reads host:port as [net.Listen] does, where 0.0.0.0 takes IPv6 too.
func parseListen(text string) (netip.AddrPort, error) {
	if text == "" {
		return netip.AddrPort{}, nil
	}
	host, port, err := net.SplitHostPort(text)
	if err != nil {
		return netip.AddrPort{}, err
	}
	if strings.EqualFold(host, "localhost") {
		host = "127.0.0.1"
	}
	address, err := netip.ParseAddrPort(net.JoinHostPort(cmp.Or(host, "::"), port))
	if address.Addr().Unmap().IsUnspecified() {
		address = netip.AddrPortFrom(netip.IPv6Unspecified(), address.Port())
	}
	return address, err
}

func (s *Server) track(conn net.Conn, state http.ConnState) {
	switch state {
	case http.StateNew:
		s.connections.Store(conn, nil)
		s.closeIfMoved(conn)
	case http.StateClosed:
		s.connections.Delete(conn)
	}
}

// closeIfMoved keeps a scraper that holds its connection open from using an address that was given up.
func (s *Server) closeIfMoved(conn net.Conn) {
	if !s.listener.Serves(conn) {
		conn.Close()
	}
}

// Address is where the server listens or waits to, and is empty while it is off.
func (s *Server) Address() string {
	if address := s.listener.Address(); address.IsValid() {
		return address.String()
	}
	return ""
}

// Problem says why the server is not listening yet, or is empty.
func (s *Server) Problem() string { return s.listener.Problem() }

// Close frees the port and ends the connections.
func (s *Server) Close() {
	s.http.Close()
	s.listener.Close()
}

func (s *Server) scrape(source Source) http.Handler {
	running := make(chan struct{}, maxScrapes)
	return http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		if !source.started() {
			unavailable(w, errStarting)
			return
		}
		select {
		case running <- struct{}{}:
			defer func() { <-running }()
		default:
			unavailable(w, fmt.Errorf("%d scrapes are running already", maxScrapes))
			return
		}
		samples, err := source.collect(request.Context(), s.settings.Load())
		if err != nil {
			unavailable(w, err)
			return
		}
		w.Header().Set("Content-Type", contentType)
		var out io.Writer = w
		if strings.Contains(request.Header.Get("Accept-Encoding"), "gzip") {
			w.Header().Set("Content-Encoding", "gzip")
			zipped, _ := gzip.NewWriterLevel(w, gzip.BestSpeed) // The level is valid.
			defer zipped.Close()
			out = zipped
		}
		_ = samples.writeTo(out) // The client has gone.
	})
}

func unavailable(w http.ResponseWriter, why error) {
	http.Error(w, safetext.Line(why.Error()), http.StatusServiceUnavailable)
}

func probe(check func(context.Context) error) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		ctx, cancel := context.WithTimeout(request.Context(), loopWait)
		defer cancel()
		if err := check(ctx); err != nil {
			unavailable(w, err)
			return
		}
		fmt.Fprintln(w, "ok")
	})
}

var errStarting = errors.New("pccd is starting")

func (s Source) started() bool {
	select {
	case <-s.Ready:
		return true
	default:
		return false
	}
}

// healthy fails only for what a restart may mend.
func (s Source) healthy(ctx context.Context) error {
	if !s.started() {
		return nil
	}
	if _, err := s.Reader.Summary(ctx); err != nil {
		return fmt.Errorf("the event loop does not answer: %w", err)
	}
	return nil
}

func (s Source) ready(ctx context.Context) error {
	if !s.started() {
		return errStarting
	}
	summary, err := s.Reader.Summary(ctx)
	if summary.StoreError != "" {
		return fmt.Errorf("the store cannot be written: %s", summary.StoreError)
	}
	return err
}
