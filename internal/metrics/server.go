// Package metrics serves Prometheus metrics, health and readiness.
// docs/operations.md lists the series.
package metrics

import (
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/net/netutil"

	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/internal/control"
	"github.com/pccd/pccd/internal/logging"
	"github.com/pccd/pccd/internal/safetext"
	"github.com/pccd/pccd/internal/status"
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

// Server is one listening endpoint.
type Server struct {
	listener net.Listener
	http     http.Server
	settings atomic.Pointer[config.Metrics]
}

// Listen opens the port, so that a fault shows before anything else changes.
func Listen(settings config.Metrics) (*Server, error) {
	listener, err := net.Listen("tcp", settings.Listen)
	if err != nil {
		return nil, fmt.Errorf("metrics.listen: %w", err)
	}
	s := &Server{listener: listener}
	s.Configure(settings)
	return s, nil
}

// Configure chooses the series. It does not move the port.
func (s *Server) Configure(settings config.Metrics) { s.settings.Store(&settings) }

// Address is where the server listens.
func (s *Server) Address() string { return s.listener.Addr().String() }

// Start answers requests until [Server.Close].
func (s *Server) Start(source Source) {
	mux := http.NewServeMux()
	mux.Handle("GET /healthz", probe(source.healthy))
	mux.Handle("GET /readyz", probe(source.ready))
	mux.Handle("GET /metrics", s.scrape(source))
	s.http.Handler, s.http.ErrorLog, s.http.MaxHeaderBytes = mux, source.Log.Standard(), 16<<10
	s.http.ReadTimeout, s.http.WriteTimeout = requestWait, scrapeWait
	go func() {
		if err := s.http.Serve(netutil.LimitListener(s.listener, maxConnections)); !errors.Is(err, http.ErrServerClosed) {
			source.Log.WithError(err).Error("metrics are no longer served")
		}
	}()
}

// Close frees the port, whether or not the server was started.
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
