package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"syscall"
	"time"
)

// answerWait is generous because a reload of a large file answers only when done.
const answerWait = 2 * time.Minute

// Client talks to a running daemon.
type Client struct {
	socket string
	http   http.Client
}

// NewClient returns the client of the daemon on a socket.
func NewClient(socket string) *Client {
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", fileName(socket))
	}
	return &Client{socket, http.Client{Transport: &http.Transport{
		DialContext: dial, DisableKeepAlives: true, DisableCompression: true, ResponseHeaderTimeout: answerWait,
	}}}
}

// Get reads a route, such as "peers", into result.
func (c *Client) Get(ctx context.Context, route string, query url.Values, result any) error {
	return c.call(ctx, http.MethodGet, route, query, func(body *json.Decoder) error { return c.decode(body, result) })
}

// Post acts on a route, such as "reload", and reads the answer into result.
func (c *Client) Post(ctx context.Context, route string, query url.Values, result any) error {
	return c.call(ctx, http.MethodPost, route, query, func(body *json.Decoder) error { return c.decode(body, result) })
}

// Each reads a route that answers with an array, an element at a time.
func Each[T any](ctx context.Context, c *Client, route string, query url.Values, each func(T) error) error {
	return c.call(ctx, http.MethodGet, route, query, func(body *json.Decoder) error {
		if _, err := body.Token(); err != nil {
			return c.broken(err)
		}
		if err := sequence(c, body, each); err != nil {
			return err
		}
		_, err := body.Token()
		return c.broken(err)
	})
}

// Follow reads the event stream until ctx ends or the daemon stops.
func Follow[T any](ctx context.Context, c *Client, each func(T) error) error {
	return c.call(ctx, http.MethodGet, "events", nil, func(body *json.Decoder) error {
		if err := sequence(c, body, each); err != nil {
			return err
		}
		return fmt.Errorf("pccd at %s has stopped", c.socket)
	})
}

func sequence[T any](c *Client, body *json.Decoder, each func(T) error) error {
	for body.More() {
		var item T
		if err := c.decode(body, &item); err != nil {
			return err
		}
		if err := each(item); err != nil {
			return err
		}
	}
	return nil
}

func (c *Client) call(ctx context.Context, method, route string, query url.Values, read func(*json.Decoder) error) error {
	target := url.URL{Scheme: "http", Host: "pccd", Path: root + route, RawQuery: query.Encode()}
	request, err := http.NewRequestWithContext(ctx, method, target.String(), nil)
	if err != nil {
		return err
	}
	response, err := c.http.Do(request)
	if err != nil {
		return c.unreachable(err)
	}
	defer response.Body.Close()
	body := json.NewDecoder(response.Body)
	body.UseNumber()
	if response.StatusCode == http.StatusOK {
		return read(body)
	}
	refusal := &Error{Code: response.StatusCode}
	if body.Decode(refusal) != nil || refusal.Message == "" {
		refusal.Message = fmt.Sprintf("%s answered %s", c.socket, response.Status)
	}
	return refusal
}

func (c *Client) decode(body *json.Decoder, result any) error { return c.broken(body.Decode(result)) }

func (c *Client) broken(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return fmt.Errorf("pccd at %s stopped before its answer was complete", c.socket)
	}
	return fmt.Errorf("reading from %s: %w", c.socket, err)
}

func (c *Client) unreachable(err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("there is no socket at %s: is pccd running? If its control_socket differs, give --socket", c.socket)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%s is open to its owner and group only: use sudo, or join the group", c.socket)
	case errors.Is(err, syscall.ECONNREFUSED):
		return fmt.Errorf("nothing answers at %s: pccd is still starting, or has died", c.socket)
	}
	return c.broken(errors.Unwrap(err))
}
