package main

import (
	"os"

	"golang.org/x/term"
)

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }

// takesEscapes reports whether out is a terminal that obeys ANSI escape sequences.
func takesEscapes(out *os.File) bool { return isTerminal(out) && os.Getenv("TERM") != "dumb" }

// wantsColor follows the NO_COLOR convention.
func wantsColor(out *os.File) bool { return takesEscapes(out) && os.Getenv("NO_COLOR") == "" }
