package link

import (
	"errors"
	"fmt"
	"io"

	"github.com/pccd/pccd/pcep"
)

// EndError is why a session ends, with the final messages to send.
type EndError struct {
	Cause error
	// Sent is the PCErr to send, if not 0, and Request the SRP or RP that it answers.
	Sent    pcep.ErrorCode
	Request pcep.Object
	// Close is the reason to send in a Close, if not 0.
	Close pcep.CloseReason
	// Received is the peer's PCErr that ended the session, if not 0.
	Received pcep.ErrorCode
}

func (e *EndError) Error() string { return e.Cause.Error() }

func (e *EndError) Unwrap() error { return e.Cause }

// Closing ends a session with a Close.
func Closing(reason pcep.CloseReason, cause error) error {
	return &EndError{Cause: cause, Close: reason}
}

// refusing ends a session that is not up with the PCErr that cause wraps, or
// else that of an invalid Open.
func refusing(cause error) error {
	code, ok := errors.AsType[pcep.ErrorCode](cause)
	if !ok {
		code = pcep.ErrInvalidOpen
	}
	return &EndError{Cause: cause, Sent: code}
}

// ErrorMessage is a PCErr. request is the SRP or RP that it answers, or nil.
func ErrorMessage(code pcep.ErrorCode, request pcep.Object, after ...pcep.Object) pcep.Message {
	m := pcep.Message{Type: pcep.MsgError}
	if request != nil {
		m.Objects = append(m.Objects, request)
	}
	m.Objects = append(append(m.Objects, &pcep.ErrorObject{Code: code}), after...)
	return m
}

func finalMessages(cause error) (messages []byte) {
	ending, ok := errors.AsType[*EndError](cause)
	if !ok {
		return nil
	}
	// Neither message can be too long.
	if ending.Sent != 0 {
		messages, _ = ErrorMessage(ending.Sent, ending.Request).AppendBinary(messages)
	}
	if ending.Close != 0 {
		messages, _ = pcep.Message{Type: pcep.MsgClose, Objects: []pcep.Object{&pcep.Close{Reason: ending.Close}}}.AppendBinary(messages)
	}
	return messages
}

func refusedBy(m pcep.Message) *EndError {
	object, ok := pcep.Find[*pcep.ErrorObject](m.Objects)
	if !ok {
		return &EndError{Cause: errors.New("the PCE refused the session and gave no reason")}
	}
	return &EndError{Cause: fmt.Errorf("the PCE refused the session: %w", object.Code), Received: object.Code}
}

func closedBy(m pcep.Message) error {
	reason := pcep.CloseUnspecified
	if object, ok := pcep.Find[*pcep.Close](m.Objects); ok {
		reason = object.Reason
	}
	return fmt.Errorf("the PCE closed the session: %v", reason)
}

func lost(err error) error {
	switch {
	case errors.Is(err, io.ErrUnexpectedEOF):
		return errors.New("the PCE closed the connection in the middle of a message")
	case errors.Is(err, io.EOF):
		return errors.New("the PCE closed the connection")
	}
	return err
}
