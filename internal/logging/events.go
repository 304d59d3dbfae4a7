package logging

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/sirupsen/logrus"
)

const (
	// maxSubscribers and maxPending bound the memory of the event stream.
	maxSubscribers = 32
	maxPending     = 4096
)

// Event is a log entry that has an "event" field.
type Event struct {
	Time    time.Time      `json:"time"`
	Event   string         `json:"event"`
	Level   string         `json:"level"`
	Message string         `json:"message"`
	Fields  map[string]any `json:"fields"`
}

// Events hands events to subscribers without ever waiting for one.
type Events struct {
	mu          sync.Mutex
	subscribers map[*Subscription]struct{}
}

// Subscription is one reader's queue.
type Subscription struct {
	events *Events
	wake   chan struct{}

	// Guarded by events.mu.
	pending []Event
	lost    uint64
}

// Levels is part of [logrus.Hook].
func (e *Events) Levels() []logrus.Level {
	return []logrus.Level{logrus.ErrorLevel, logrus.WarnLevel, logrus.InfoLevel}
}

// Fire is part of [logrus.Hook].
func (e *Events) Fire(entry *logrus.Entry) error {
	name, isEvent := entry.Data["event"]
	if !isEvent {
		return nil
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if len(e.subscribers) == 0 {
		return nil
	}
	event := Event{entry.Time, fmt.Sprint(name), entry.Level.String(), entry.Message, plainFields(entry.Data)}
	delete(event.Fields, "event")
	for s := range e.subscribers {
		if len(s.pending) == maxPending {
			s.lost++
			continue
		}
		// One token stands for a queue that is not empty, until Next takes both.
		s.pending = append(s.pending, event)
		if len(s.pending) == 1 {
			s.wake <- struct{}{}
		}
	}
	return nil
}

// Subscribe starts a queue of the events from now on. It must be closed.
func (e *Events) Subscribe() (*Subscription, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if len(e.subscribers) == maxSubscribers {
		return nil, fmt.Errorf("%d event streams are open already", maxSubscribers)
	}
	if e.subscribers == nil {
		e.subscribers = map[*Subscription]struct{}{}
	}
	s := &Subscription{events: e, wake: make(chan struct{}, 1)}
	e.subscribers[s] = struct{}{}
	return s, nil
}

// Next waits for events and returns all that are queued, or nil when ctx ends.
// Where the queue overflowed, "stream.lost" stands in for those that are missing.
func (s *Subscription) Next(ctx context.Context) []Event {
	select {
	case <-ctx.Done():
		return nil
	case <-s.wake:
	}
	s.events.mu.Lock()
	defer s.events.mu.Unlock()
	events := s.pending
	if s.lost > 0 {
		events = append(events, Event{
			Time: time.Now(), Event: "stream.lost", Level: logrus.WarnLevel.String(),
			Message: "the stream was read too slowly, and events were dropped", Fields: map[string]any{"events": s.lost},
		})
	}
	s.pending = nil
	s.lost = 0
	return events
}

// Close ends the subscription.
func (s *Subscription) Close() {
	s.events.mu.Lock()
	defer s.events.mu.Unlock()
	delete(s.events.subscribers, s)
}
