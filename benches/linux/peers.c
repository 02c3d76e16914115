// SPDX-License-Identifier: MIT OR Apache-2.0

// A page cache on Linux's XArray and an address space on its maple tree, for `src/linux.rs`.
//
// `cargo xtask bench --linux` compiles this with Linux's sources as one unit, so that any call may
// be inlined. A whole step of a case runs here, and ends early with `false` if a check fails.

#include "runtime.h"

#include "../tools/lib/bitmap.c"
#include "../tools/lib/find_bit.c"
#include "xarray.c"
#include "maple_tree.c"

#define EXPORT __attribute__((externally_visible))
// Inlines every call in a step.
#define STEP EXPORT __attribute__((flatten))
#define ALONE __attribute__((aligned(128)))
#define CHECK(condition) do { if (unlikely(!(condition))) return false; } while (0)

// As `Worker::below`.
static inline size_t below(u64 *random, size_t limit)
{
	*random = *random * 0x5851f42d4c957f2d + 1;
	return (*random >> 32) * limit >> 32;
}

static void *allocate(size_t size)
{
	void *memory = aligned_alloc(128, round_up(size, 128));

	if (!memory)
		abort();
	return memset(memory, 0, size);
}

// The page cache.

enum { THREADS = 2, PAGE_LOCKED = 1, MOST_REFERENCES = 1 << 29 };

struct page {
	u32 references, flags;
	struct cache *owner;
	size_t index, data;
} __attribute__((aligned(64)));

struct cache {
	struct page *table;
	size_t size;
	struct xarray tree ALONE;
	size_t cached;
};

static void construct_node(void *memory)
{
	struct xa_node *node = memset(memory, 0, sizeof(*node));

	INIT_LIST_HEAD(&node->private_list);
}

static struct kmem_cache node_slab = { sizeof(struct xa_node), construct_node, 1 };
struct kmem_cache *radix_tree_node_cachep = &node_slab;

void radix_tree_node_rcu_free(struct rcu_head *head)
{
	struct xa_node *node = container_of(head, struct xa_node, rcu_head);

	construct_node(node);
	kmem_cache_free(&node_slab, node);
}

static inline void put_page(struct page *page)
{
	// No case drops a last reference.
	if (unlikely(__atomic_fetch_sub(&page->references, 1, __ATOMIC_RELEASE) == 1))
		abort();
}

// It counts with one addition, as `PageRef` does, and not with Linux's compare-and-swap loop.
static inline struct page *get_page(struct cache *cache, size_t index)
{
	XA_STATE(cursor, &cache->tree, index);

	for (;; xas_reset(&cursor)) {
		struct page *page = xas_load(&cursor);

		if (xas_retry(&cursor, page))
			continue;
		if (!page)
			return NULL;
		if (unlikely(__atomic_fetch_add(&page->references, 1, __ATOMIC_ACQUIRE) - 1 >=
			     MOST_REFERENCES))
			return NULL;
		if (likely(xas_reload(&cursor) == page))
			return page;
		put_page(page);
	}
}

// The cache takes over the caller's reference.
static inline bool insert_page(struct cache *cache, size_t index, struct page *page)
{
	XA_STATE(cursor, &cache->tree, index);

	xas_lock(&cursor);
	bool vacant = !page->owner && !xas_load(&cursor);

	if (likely(vacant)) {
		page->owner = cache;
		page->index = index;
		xas_store(&cursor, page);
		cache->cached++;
	}
	xas_unlock(&cursor);
	return vacant && !xas_error(&cursor);
}

// One hold of the tree's lock, and one of the page's. The caller gets the cache's reference.
static inline struct page *remove_page(struct cache *cache, size_t index)
{
	XA_STATE(cursor, &cache->tree, index);

	xas_lock(&cursor);
	struct page *page = xas_load(&cursor);

	if (!page || __atomic_fetch_or(&page->flags, PAGE_LOCKED, __ATOMIC_ACQUIRE) & PAGE_LOCKED) {
		xas_unlock(&cursor);
		return NULL;
	}
	xas_store(&cursor, NULL);
	page->owner = NULL;
	cache->cached--;
	xas_unlock(&cursor);
	__atomic_fetch_and(&page->flags, ~PAGE_LOCKED, __ATOMIC_RELEASE);
	free_retired();
	return page;
}

// A cache with `size` pages, `stride` indices apart, and a spare page for each thread.
static struct cache *new_cache(size_t size, size_t stride, size_t *weight)
{
	struct cache *cache = allocate(sizeof(*cache));
	size_t before = bytes;

	cache->table = allocate((size + THREADS) * sizeof(struct page));
	cache->size = size;
	xa_init(&cache->tree);
	for (size_t n = 0; n < size + THREADS; n++) {
		cache->table[n] = (struct page){ .references = 1, .data = n };
		if (n < size && !insert_page(cache, n * stride, &cache->table[n]))
			return NULL;
	}
	*weight = bytes - before + size * sizeof(struct page);
	return cache;
}

EXPORT void *dense_cache(size_t size, size_t *weight)
{
	return new_cache(size, 1, weight);
}

EXPORT void *sparse_cache(size_t size, size_t *weight)
{
	return new_cache(size, 1 + THREADS, weight);
}

STEP bool cache_hit(struct cache *cache, size_t id, u64 *seed, size_t count)
{
	u64 random = *seed;

	for (size_t size = cache->size; count--;) {
		size_t index = below(&random, size);
		struct page *page = get_page(cache, index);

		CHECK(page && page->data == index);
		put_page(page);
	}
	*seed = random;
	return true;
}

STEP bool cache_update(struct cache *cache, size_t id, u64 *seed, size_t count)
{
	struct page *page = &cache->table[cache->size + id];
	u64 random = *seed;

	for (size_t size = cache->size; count--;) {
		size_t index = below(&random, size) * (1 + THREADS) + 1 + id;

		CHECK(insert_page(cache, index, page));
		page = remove_page(cache, index);
		CHECK(page && page->data == size + id);
	}
	*seed = random;
	return true;
}

// The address space.

enum { PAGE = 4096, VMA_PAGES = 4, MOST_READERS = 1 << 30 };

// With the lock of `VmRefcnt`: 0 is detached, and 1 is attached with no reader.
struct vma {
	size_t start, end, number;
	struct space *space;
	u32 lock, stamp;
} __attribute__((aligned(64)));

struct space {
	size_t size;
	struct maple_tree tree ALONE;
	// A spinlock stands in for `mmap_lock`, which costs more.
	spinlock_t lock ALONE;
	u32 sequence;
	size_t vmas;
};

static struct kmem_cache vma_slab = { sizeof(struct vma), NULL, 2 };

static void free_maple_node(struct rcu_head *head)
{
	kmem_cache_free(&maple_slab, container_of(head, struct maple_node, rcu));
}

// As `kernel::region`.
static inline size_t start_of(size_t n)
{
	return (1 + 2 * n) * VMA_PAGES * PAGE;
}

static inline void unlock_vma(struct vma *vma)
{
	// No case has a writer to wake.
	if (unlikely(__atomic_fetch_sub(&vma->lock, 1, __ATOMIC_RELEASE) > MOST_READERS))
		abort();
}

static inline struct vma *lock_vma(struct space *space, size_t address)
{
	MA_STATE(cursor, &space->tree, address, address);
	struct vma *vma = mas_walk(&cursor);

	if (unlikely(!vma))
		return NULL;
	u32 seen = READ_ONCE(vma->lock);

	do {
		if (unlikely(seen - 1 >= MOST_READERS - 1))
			return NULL;
	} while (!__atomic_compare_exchange_n(&vma->lock, &seen, seen + 1, true, __ATOMIC_ACQUIRE,
					      __ATOMIC_RELAXED));
	if (likely(vma->space == space && vma->stamp != smp_load_acquire(&space->sequence) &&
		   vma->start <= address && address < vma->end))
		return vma;
	unlock_vma(vma);
	return NULL;
}

static inline void end_write(struct space *space)
{
	smp_store_release(&space->sequence, space->sequence + 1);
	spin_unlock(&space->lock);
	free_retired();
}

static inline bool map(struct space *space, size_t start, size_t end, size_t number)
{
	MA_STATE(cursor, &space->tree, start, start);

	spin_lock(&space->lock);
	bool done = !mas_walk(&cursor) && cursor.last >= end - 1 &&
		    space->vmas < space->size + THREADS;

	if (likely(done)) {
		struct vma *vma = kmem_cache_alloc(&vma_slab, GFP_KERNEL);

		*vma = (struct vma){ start, end, number, space, 1, space->sequence };
		// The store goes on from where the walk ended.
		cursor.index = start;
		cursor.last = end - 1;
		done = !mas_store_gfp(&cursor, vma, GFP_KERNEL);
		space->vmas++;
	}
	end_write(space);
	return done;
}

static inline bool unmap(struct space *space, size_t start, size_t end)
{
	MA_STATE(cursor, &space->tree, start, start);
	u32 unread = 1;

	spin_lock(&space->lock);
	struct vma *vma = mas_walk(&cursor);
	bool done = vma && vma->start == start && vma->end == end &&
		    __atomic_compare_exchange_n(&vma->lock, &unread, 0, false, __ATOMIC_ACQUIRE,
						__ATOMIC_RELAXED);

	if (likely(done)) {
		done = !mas_store_gfp(&cursor, NULL, GFP_KERNEL);
		kmem_cache_free(&vma_slab, vma);
		space->vmas--;
	}
	end_write(space);
	return done;
}

EXPORT void *address_space(size_t size, size_t *weight)
{
	struct space *space = allocate(sizeof(*space));
	size_t before = bytes;

	maple_tree_init();
	space->size = size;
	// The flags of a process's own tree.
	mt_init_flags(&space->tree, MT_FLAGS_ALLOC_RANGE | MT_FLAGS_LOCK_EXTERN | MT_FLAGS_USE_RCU);
	for (size_t n = 0; n < size; n++)
		if (!map(space, start_of(n), start_of(n) + VMA_PAGES * PAGE, n))
			return NULL;
	*weight = bytes - before;
	return space;
}

static inline bool find(struct space *space, size_t n, size_t offset)
{
	struct vma *vma = lock_vma(space, start_of(n) + offset);

	CHECK(vma && vma->number == n);
	unlock_vma(vma);
	return true;
}

STEP bool vma_lookup(struct space *space, size_t id, u64 *seed, size_t count)
{
	u64 random = *seed;

	for (size_t size = space->size; count--;)
		CHECK(find(space, below(&random, size), 5000));
	*seed = random;
	return true;
}

STEP bool vma_repeat(struct space *space, size_t id, u64 *seed, size_t count)
{
	size_t n = below(seed, space->size / THREADS) * THREADS + id;

	for (size_t done = 0; done < count; done++)
		CHECK(find(space, n, done % VMA_PAGES * PAGE));
	return true;
}

// Inlining all of the stores saves no instruction, and takes a minute to compile.
EXPORT bool vma_update(struct space *space, size_t id, u64 *seed, size_t count)
{
	u64 random = *seed;

	for (size_t half = space->size / THREADS; count--;) {
		size_t start = start_of(below(&random, half) * THREADS + id) + (VMA_PAGES + 1) * PAGE;

		CHECK(map(space, start, start + PAGE, -1));
		CHECK(unmap(space, start, start + PAGE));
	}
	*seed = random;
	return true;
}
