package control

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"

	"golang.org/x/net/netutil"

	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/internal/engine"
	"github.com/pccd/pccd/internal/logging"
	"github.com/pccd/pccd/internal/safetext"
	"github.com/pccd/pccd/internal/status"
	"github.com/pccd/pccd/policy"
)

// What a client may cost.
const (
	maxConnections = 128
	maxRequestSize = 16 << 10
	requestWait    = 10 * time.Second
	idleWait       = time.Minute
	drainWait      = 30 * time.Second
)

// Daemon is what the API acts on.
type Daemon interface {
	Process() Process
	Reload(ctx context.Context) error
	DryRun(ctx context.Context) ([]config.Change, error)
	ChangeLog(change LogChange) error
	Drain(ctx context.Context, list policy.ListSelector, drained bool) error
}

// Server answers the control API.
type Server struct {
	Daemon Daemon
	Reader status.Reader
	Log    *logging.Log
}

// Serve answers until ctx ends, and closes the listener.
func (s *Server) Serve(ctx context.Context, listener net.Listener) error {
	server := &http.Server{
		Handler: s.routes(), ErrorLog: s.Log.Standard(), BaseContext: func(net.Listener) context.Context { return ctx },
		ReadHeaderTimeout: requestWait, IdleTimeout: idleWait, MaxHeaderBytes: maxRequestSize,
	}
	defer context.AfterFunc(ctx, func() { server.Close() })()
	if err := server.Serve(netutil.LimitListener(listener, maxConnections)); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("control socket: %w", err)
	}
	return nil
}

// handler returns an error only if it has written nothing.
type handler func(http.ResponseWriter, *http.Request) error

func (s *Server) routes() http.Handler {
	type route struct {
		method string
		handle handler
	}
	routes := map[string]route{
		root + "status":    {http.MethodGet, plain(s.status)},
		root + "peers":     {http.MethodGet, byPeer(s.Reader.Peers)},
		root + "bgp":       {http.MethodGet, byPeer(s.Reader.Neighbors)},
		root + "dataplane": {http.MethodGet, plain(s.Reader.Dataplane)},
		root + "policies":  {http.MethodGet, s.policies},
		root + "steering":  {http.MethodGet, s.steering},
		root + "trace":     {http.MethodGet, s.trace},
		root + "events":    {http.MethodGet, s.events},
		root + "drain":     {http.MethodPost, s.drain(true)},
		root + "undrain":   {http.MethodPost, s.drain(false)},
		root + "reload":    {http.MethodPost, s.reload},
		root + "log":       {http.MethodPost, s.changeLog},
	}
	return http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		var err error
		switch route, known := routes[request.URL.Path]; {
		case !known:
			err = &Error{http.StatusNotFound, fmt.Sprintf("pccd %s has no route %q", s.Daemon.Process().Version, request.URL.Path)}
		case request.Method != route.method:
			w.Header().Set("Allow", route.method)
			err = &Error{http.StatusMethodNotAllowed, "this route takes " + route.method}
		case request.ContentLength != 0:
			err = badRequest("parameters go in the query, not in a body")
		default:
			err = route.handle(w, request)
		}
		if err != nil {
			refusal := refusalFor(err)
			w.WriteHeader(refusal.Code)
			_ = writeJSON(w, refusal) // The client has gone.
		}
	})
}

func refusalFor(err error) *Error {
	if refusal, ok := errors.AsType[*Error](err); ok {
		return refusal
	}
	if errors.Is(err, engine.ErrStopped) || errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) {
		return &Error{http.StatusServiceUnavailable, err.Error()}
	}
	return &Error{http.StatusUnprocessableEntity, err.Error()}
}

// plain serves a route that has no parameters.
func plain[T any](answer func(context.Context) (T, error)) handler {
	return func(w http.ResponseWriter, request *http.Request) error {
		if err := (parameters{}).parse(request); err != nil {
			return err
		}
		result, err := answer(request.Context())
		if err != nil {
			return err
		}
		return writeJSON(w, result)
	}
}

// byPeer serves a route that lists peers.
func byPeer[T any](answer func(context.Context, status.Filter) (T, error)) handler {
	return func(w http.ResponseWriter, request *http.Request) error {
		var filter status.Filter
		known := parameters{"peer": into(&filter.Name, verbatim), "problems": into(&filter.Problems, boolean)}
		if err := known.parse(request); err != nil {
			return err
		}
		result, err := answer(request.Context(), filter)
		if err != nil {
			return err
		}
		return writeJSON(w, result)
	}
}

func writeJSON(w io.Writer, value any) error {
	document, err := json.Marshal(value)
	if err != nil {
		return err
	}
	_, err = w.Write(append(safetext.JSON(document), '\n'))
	return err
}

// writeArray sends items as they come, so that memory does not grow with their
// number. A failure part of the way breaks the connection, lest a part be
// taken for the whole.
func writeArray[T any](w io.Writer, produce func(each func(T) error) error) error {
	out, started := bufio.NewWriterSize(w, 32<<10), false
	err := produce(func(item T) error {
		separator := ","
		if !started {
			separator, started = "[", true
		}
		_, _ = out.WriteString(separator) // The next write returns the same error.
		return writeJSON(out, item)
	})
	switch {
	case err != nil && started:
		panic(http.ErrAbortHandler)
	case err != nil:
		return err
	case !started:
		return writeJSON(w, []T{})
	}
	_, _ = out.WriteString("]\n")
	return out.Flush()
}
