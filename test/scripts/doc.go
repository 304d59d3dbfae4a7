// Package scripts tests the scripts that run the other tests.
package scripts
