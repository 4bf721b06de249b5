package hosts

// An lruList holds entries in the order in which they last sent.
type lruList struct {
	oldest, newest *entry
	len            int
}

func (q *lruList) remove(e *entry) {
	if q.len--; e.older != nil {
		e.older.newer = e.newer
	} else {
		q.oldest = e.newer
	}
	if e.newer != nil {
		e.newer.older = e.older
	} else {
		q.newest = e.older
	}
}

func (q *lruList) push(e *entry) {
	e.older, e.newer = q.newest, nil
	if q.len++; q.newest != nil {
		q.newest.newer = e
	} else {
		q.oldest = e
	}
	q.newest = e
}
