package yamlfile

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	utf16 "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// ReadFile reads at most limit bytes, also from a pipe or a device.
func ReadFile(path string, limit int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	tooLarge := fmt.Errorf("%s is larger than the limit of %d bytes", path, limit)
	var data bytes.Buffer
	if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
		if info.Size() > limit {
			return nil, tooLarge
		}
		data.Grow(int(info.Size()) + bytes.MinRead)
	}
	if _, err := data.ReadFrom(io.LimitReader(file, limit+1)); err != nil {
		return nil, err
	}
	if int64(data.Len()) > limit {
		return nil, tooLarge
	}
	return data.Bytes(), nil
}

// wideEncoding recognizes UTF-16 and UTF-32 by a byte-order mark, or by the
// zeros around a first character that is ASCII (YAML 1.2 section 5.2).
func wideEncoding(data []byte) encoding.Encoding {
	starts := func(mark string) bool { return bytes.HasPrefix(data, []byte(mark)) }
	switch {
	case starts("\x00\x00\xfe\xff"), starts("\x00\x00\x00"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case starts("\xff\xfe\x00\x00"), len(data) >= 4 && string(data[1:4]) == "\x00\x00\x00":
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case starts("\xfe\xff"), starts("\x00"):
		return utf16.UTF16(utf16.BigEndian, utf16.IgnoreBOM)
	case starts("\xff\xfe"), len(data) >= 2 && data[1] == 0:
		return utf16.UTF16(utf16.LittleEndian, utf16.IgnoreBOM)
	}
	return nil
}

// Source returns a file's contents as [Parse] takes them, line for line.
func Source(data []byte) ([]byte, *Problem) {
	text, problem := DecodeText(data)
	if problem != nil {
		return nil, problem
	}
	// Text that is pasted from a web page has no-break spaces, which YAML takes for letters.
	return dropDirectives(replaceAll(text, "\u00a0", " "))
}

// DecodeText returns UTF-8 with no byte-order mark and with LF line ends.
func DecodeText(data []byte) ([]byte, *Problem) {
	if wide := wideEncoding(data); wide != nil {
		decoded, err := wide.NewDecoder().Bytes(data)
		if err != nil {
			return nil, &Problem{Message: "cannot decode the file: " + err.Error()}
		}
		data = decoded
	}
	// Marks also turn up inside a file that was joined from several, and DOS
	// tools end one with Ctrl-Z.
	data = replaceAll(bytes.TrimSuffix(data, []byte("\x1a")), "\ufeff", "")
	data = replaceAll(replaceAll(replaceAll(data, "\r\r\n", "\n"), "\r\n", "\n"), "\r", "\n")
	for offset := 0; offset < len(data); {
		char, size := utf8.DecodeRune(data[offset:])
		switch {
		case char == utf8.RuneError && size == 1:
			message := fmt.Sprintf("byte %#02x is not UTF-8; save the file as UTF-8", data[offset])
			return nil, &Problem{Line: lineAt(data, offset), Message: message}
		case char != '\n' && char != '\t' && unicode.IsControl(char):
			return nil, &Problem{Line: lineAt(data, offset), Message: fmt.Sprintf("control character %U is not allowed", char)}
		}
		offset += size
	}
	return data, nil
}

// replaceAll copies only when there is something to replace.
func replaceAll(data []byte, old, replacement string) []byte {
	if !bytes.Contains(data, []byte(old)) {
		return data
	}
	return bytes.ReplaceAll(data, []byte(old), []byte(replacement))
}
